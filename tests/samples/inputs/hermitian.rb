A title                                                                 KEY
             9             1             1             1
cha                        2             2             1             0
(3I2) (2I2) (4E8.1)
 1 2 2
 2
 0.1E 01-0.2E 01
