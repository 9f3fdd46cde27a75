/* Makes a C function a Python builtin. A call through ctypes takes ten times as long, and a step makes several.
 *
 * Only Python's stable ABI is used. Its few declarations stand here, so that building needs no Python.h. */
#include <string.h>
#include <sys/types.h>

#include "arguments.h"
#include "double_double.h"

typedef struct Object Object;

typedef struct {
    const char *name;
    Object *(*call)(Object *, Object *const *, ssize_t);
    int flags;
    const char *doc;
} MethodDefinition;

enum { METH_FASTCALL = 0x80 };

extern Object *PyExc_TypeError, _Py_NoneStruct;
Object *PyCFunction_NewEx(MethodDefinition *, Object *self, Object *module);
Object *PyBytes_FromStringAndSize(const char *, ssize_t), *PyUnicode_InternFromString(const char *);
Object *PyLong_FromLongLong(long long), *PyFloat_FromDouble(double), *PyObject_GetAttr(Object *, Object *);
Object *PyErr_Occurred(void), *PyErr_Format(Object *, const char *, ...);
char *PyBytes_AsString(Object *);
long long PyLong_AsLongLong(Object *);
double PyFloat_AsDouble(Object *);
int PyObject_IsInstance(Object *, Object *);
Object *PyObject_CallObject(Object *, Object *);
int PyGILState_Ensure(void);
void PyGILState_Release(int), Py_IncRef(Object *);
void Py_DecRef(Object *), *PyEval_SaveThread(void), PyEval_RestoreThread(void *);

/* What follows the object header of an ndarray. NumPy's ABI fixes it, in versions 1 and 2. */
typedef struct {
    char *data;
    int axes;
    const ssize_t *shape, *strides;
} Fields;

static Object *ndarray, *start_name, *stop_name;
static ssize_t header_size;

enum { MOST_ARGUMENTS = 12 };

typedef struct {
    void (*function)(void);
    char returns, letters[MOST_ARGUMENTS + 1];
} Binding;

typedef union {
    Array array;
    Range range;
    double number;
} Held;

static int read_array(Object *object, Array *array) {
    *array = (Array){0};
    if (object == &_Py_NoneStruct) return 1;
    if (PyObject_IsInstance(object, ndarray) != 1) return 0;
    const Fields *fields = (const Fields *)((const char *)object + header_size);
    *array = (Array){fields->data, 1, 1, 0, 0};
    if (fields->axes > 0) array->rows = fields->shape[0], array->row_step = fields->strides[0];
    if (fields->axes > 1) array->columns = fields->shape[1], array->column_step = fields->strides[1];
    return 1;
}

static int read_attribute(Object *object, Object *name, int64_t *value) {
    Object *attribute = PyObject_GetAttr(object, name);
    if (!attribute) return 0;
    *value = PyLong_AsLongLong(attribute);
    Py_DecRef(attribute);
    return *value != -1 || !PyErr_Occurred();
}

/* Every argument becomes one word: an integer, or a pointer to what is held for it. Returns 0 if it cannot. */
static int convert(char letter, Object *object, Held *held, intptr_t *word) {
    *word = (intptr_t)held;
    if (letter == 'a') return read_array(object, &held->array);
    if (letter == 'r')
        return read_attribute(object, start_name, &held->range.start) &&
               read_attribute(object, stop_name, &held->range.stop);
    if (letter == 'd') return (held->number = PyFloat_AsDouble(object)) != -1 || !PyErr_Occurred();
    if (letter == 'p' && read_array(object, &held->array)) *word = (intptr_t)held->array.data;
    else *word = PyLong_AsLongLong(object);
    return *word != -1 || !PyErr_Occurred();
}

/* In every C calling convention, a function ignores the words beyond those that it takes. */
#define TWELVE(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7), f(8), f(9), f(10), f(11)
#define TYPE(i) intptr_t
#define WORD(i) words[i]

static Object *call(Object *self, Object *const *arguments, ssize_t given) {
    Binding binding;
    memcpy(&binding, PyBytes_AsString(self), sizeof binding);
    if (given != (ssize_t)strlen(binding.letters))
        return PyErr_Format(PyExc_TypeError, "a kernel that takes '%s' got %zd arguments", binding.letters, given);
    Held held[MOST_ARGUMENTS];
    intptr_t words[MOST_ARGUMENTS] = {0};
    for (int i = 0; i < given; i++)
        if (!convert(binding.letters[i], arguments[i], held + i, words + i))
            return PyErr_Format(PyExc_TypeError, "argument %d of a kernel is no '%c'", i, binding.letters[i]);

    int64_t integer = 0;
    double number = 0;
    void *thread = PyEval_SaveThread();
    if (binding.returns == 'd') number = ((double (*)(TWELVE(TYPE)))binding.function)(TWELVE(WORD));
    else if (binding.returns == 'n') integer = ((int64_t (*)(TWELVE(TYPE)))binding.function)(TWELVE(WORD));
    else ((void (*)(TWELVE(TYPE)))binding.function)(TWELVE(WORD));
    PyEval_RestoreThread(thread);
    if (PyErr_Occurred()) return NULL; /* from ask_for_threads */
    return binding.returns == 'd' ? PyFloat_FromDouble(number) : PyLong_FromLongLong(integer);
}

EXPORT void start_bridge(Object *array_type, ssize_t object_size) {
    ndarray = array_type, header_size = object_size;
    start_name = PyUnicode_InternFromString("start"), stop_name = PyUnicode_InternFromString("stop");
}

static Object *thread_counter;

EXPORT void set_thread_counter(Object *counter) { Py_IncRef(thread_counter = counter); }

/* For a kernel with much to do. An exception, such as KeyboardInterrupt, is raised when that kernel has ended. */
EXPORT int64_t ask_for_threads(void) {
    int state = PyGILState_Ensure();
    Object *answer = PyErr_Occurred() ? NULL : PyObject_CallObject(thread_counter, NULL);
    int64_t threads = answer ? PyLong_AsLongLong(answer) : 1;
    Py_DecRef(answer);
    PyGILState_Release(state);
    return threads;
}

/* The letters are those of `function` in libraries.py. */
EXPORT Object *bind_function(void (*function)(void), const char *letters, const char *returns) {
    static MethodDefinition definition = {"kernel", call, METH_FASTCALL, NULL};
    Binding binding = {function, returns[0], {0}};
    if (strlen(letters) > MOST_ARGUMENTS) return PyErr_Format(PyExc_TypeError, "too many arguments: '%s'", letters);
    strcpy(binding.letters, letters);
    Object *self = PyBytes_FromStringAndSize((const char *)&binding, sizeof binding);
    Object *builtin = self ? PyCFunction_NewEx(&definition, self, NULL) : NULL;
    Py_DecRef(self);
    return builtin;
}

EXPORT int64_t identity(int64_t word) { return word; }
