package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/term"
)

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// keepOnBrokenPipe turns a write that nobody reads into an error, so that what was
// written before it can still be acknowledged.
func keepOnBrokenPipe() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

// writeGrace is how long a signal waits for a write that is blocked.
const writeGrace = time.Second

// unlessStuck returns what write does. Nothing interrupts a write that is blocked, so
// soon after ctx ends it is left behind, and the caller must then be on its way out.
func unlessStuck(ctx context.Context, write func() error) error {
	done := make(chan error, 1)
	go func() { done <- write() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(writeGrace):
		return context.Cause(ctx)
	}
}
