// Package cuts cuts the power, and checks what comes back.
//
// Under the build tag "faults" it has a model of a disk, which sees every kill point and
// every sync of this process. The names of those tests begin with TestModel. The others
// run real processes on real file systems, which they mount from images in a mount
// namespace of their own. They skip without root and loop devices.
package cuts
