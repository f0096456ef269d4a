// Package pipelock has a mutex, a semaphore and a condition variable that are
// nothing but bytes in pipes: reading a byte takes a token, and writing one
// gives it back. They share no memory and never spin, and a waiting goroutine
// holds no thread.
//
// A process that is killed while it holds a token loses it for everyone, and
// waiters are served in no particular order. Package
// [github.com/pipepost/pipepost/sync] has neither fault, and is the better
// choice when every party is a Go program.
//
// # Paths
//
// A path names a FIFO, which is made with mode 0600 if it is missing. The first
// party to open it puts the initial tokens in. The state lasts until the last
// party closes it; the file stays, and may then be removed. The path ""
// makes a pipe that only children can reach, through
// [github.com/pipepost/pipepost/link.Start].
//
// # Other programs
//
// A shell script or a C program can take part in a [Mutex] or a [Semaphore]. It
// must keep the FIFO open for reading and writing all the while, and fill it if
// it is the first to open it. The tokens written here are newlines:
//
//	exec 3<>"$path"
//	read -r _ <&3 # lock
//	echo >&3      # unlock
//
// Every handle is safe for concurrent goroutines, and giving a token back
// happens before taking it, in the sense of the Go memory model.
package pipelock
