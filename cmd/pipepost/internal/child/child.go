// Package child runs the commands that pipepost is given, never through a shell.
package child

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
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
	switch s.Signal() {
	case syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGPIPE:
		return false
	}
	return s.Signaled()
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
	return fmt.Sprintf("cannot run %q: %v", e.Name, cause)
}

// NotFound reports whether there is no such command.
func (e *StartError) NotFound() bool {
	return errors.Is(e.Err, exec.ErrNotFound) || errors.Is(e.Err, fs.ErrNotExist)
}

// Check finds the command, so that a mistyped one fails before anything is taken.
func Check(argv []string) error {
	if _, err := exec.LookPath(argv[0]); err != nil {
		return &StartError{argv[0], err}
	}
	return nil
}

// An Interrupt is a signal that asked this process to stop.
type Interrupt struct{ Signal syscall.Signal }

func (i Interrupt) Error() string { return i.Signal.String() }

func notify() chan os.Signal {
	signals := make(chan os.Signal, 8)
	for _, s := range []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT} {
		if !signal.Ignored(s) { // as under nohup, and then for the command too
			signal.Notify(signals, s)
		}
	}
	return signals
}

// Interruptible returns a context that a request to stop ends, with an Interrupt
// as its cause. From then on no such request kills this process.
func Interruptible() context.Context {
	ctx, cancel := context.WithCancelCause(context.Background())
	signals := notify()
	go func() { cancel(Interrupt{(<-signals).(syscall.Signal)}) }()
	return ctx
}
