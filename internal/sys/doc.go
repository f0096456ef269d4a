// Package sys holds the system calls of Pipepost. Every descriptor that it
// makes is close-on-exec, and every pipe is non-blocking.
package sys
