// Package child runs the commands that pipepost is given, never through a shell.
package child

import (
	"errors"
	"fmt"
	"io/fs"
	"os/exec"
	"slices"
	"syscall"
)

// A Status is how a command ended.
type Status struct{ syscall.WaitStatus }

func statusOf(cmd *exec.Cmd) Status { return Status{cmd.ProcessState.Sys().(syscall.WaitStatus)} }

// Code returns the status as a shell shows it.
func (s Status) Code() int {
	if s.Signaled() {
		return 128 + int(s.Signal())
	}
	return s.ExitStatus()
}

func (s Status) String() string {
	if s.Signaled() {
		return fmt.Sprintf("signal %d (%v)", s.Signal(), s.Signal())
	}
	return fmt.Sprintf("exit status %d", s.ExitStatus())
}

// Crashed reports whether the command died by a signal that is no request to stop.
func (s Status) Crashed() bool {
	return s.Signaled() && !s.askedToStop() && s.Signal() != syscall.SIGPIPE
}

// askedToStop reports whether the command seems to have ended at such a request.
// A shell that outlives its last command gives that one's signal as a code.
func (s Status) askedToStop() bool {
	return slices.Contains(stopSignals, syscall.Signal(s.Code()-128))
}

// A StartError says that a command could not be run.
type StartError struct {
	Name string
	Err  error
}

func (e *StartError) Error() string {
	cause := e.Err
	for errors.Unwrap(cause) != nil { // the wrappers only repeat the name
		cause = errors.Unwrap(cause)
	}
	var cure string
	if errors.Is(cause, syscall.ENOEXEC) {
		cure = "; if it is a script, add #!/bin/sh or the like at its very start"
	} else if _, err := find(e.Name); err == nil && e.NotFound() {
		cure = "; the file is there, so check the program on its #! line, and that the line does not end in CRLF"
	}
	return fmt.Sprintf("cannot run %q: %v%s", e.Name, cause, cure)
}

// NotFound reports whether there is no such command.
func (e *StartError) NotFound() bool {
	return errors.Is(e.Err, exec.ErrNotFound) || errors.Is(e.Err, fs.ErrNotExist)
}

// find looks for a command, so that a mistyped one fails before anything is taken.
func find(name string) (string, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return "", &StartError{name, err}
	}
	return path, nil
}
