// Package jobserver shares one limit on parallel jobs with GNU make, cargo and
// other programs that speak make's jobserver protocol, as client or as server.
//
// Every process may run one job without asking: that is its implicit slot. For
// each further job it reads a byte from a shared pipe, and afterwards writes
// the same byte back. A process that is killed loses the bytes that it holds,
// and the pool is that much smaller from then on; the protocol has no remedy.
//
// A program usually tries [FromEnv], and calls [New] if that gives
// fs.ErrNotExist. To run a child as a job, it acquires a slot, which becomes
// the child's implicit one, and calls [Pool.Configure] so that the child can
// ask for more.
package jobserver
