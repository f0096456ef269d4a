// Package sys holds the system calls of Pipepost. Every descriptor that it
// makes is close-on-exec, and every pipe is non-blocking.
//
// It has two back ends with the same names, and the files say which they serve:
//   - *_linux.go is the Linux back end, and documents the names.
//   - *_portable.go is the back end of macOS and FreeBSD. The build tag "portable"
//     selects it on Linux, for tests. What the three systems do not share is in system_*.go.
//   - *_unix.go serves both.
//   - unsupported.go stands in on every other system.
package sys
