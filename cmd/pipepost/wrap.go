package main

import (
	"context"
	"io"
	"io/fs"
	"syscall"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/sys"
)

// A hold is a lock or a permit that a command runs under.
type hold struct {
	io.Closer // gives it up, but leaves word of a dead holder for the next
	what      string
	take      func(context.Context) error
	release   func() error
	taken     func() // may be nil
}

// runHolding waits for the hold, runs the command, and ends as that did.
func (a *app) runHolding(w *child.Wrapper, h hold, t timeout, perm fs.FileMode) error {
	crashed := false
	defer func() {
		// Exiting with the hold counts as a death: it lasts while any descendant
		// does, and the next holder is told.
		if !crashed {
			_ = h.Close()
		}
	}()
	if err := t.wait(w.Waiting, h.what, h.take); err != nil {
		return err
	}
	if h.taken != nil {
		h.taken()
	}
	bell, err := control.Join(a.dir, perm)
	if err != nil {
		return err
	}
	defer bell.Leave()
	lifeline, err := child.PassLifeline(bell)
	if err != nil {
		return err
	}
	defer sys.Close(lifeline)
	status, err := w.Run()
	if err != nil {
		return err
	}
	if crashed = status.Crashed(); !crashed {
		if err := h.release(); err != nil {
			remark("%v", err)
		}
	}
	return endAs(status)
}

func endAs(status child.Status) error {
	if status.Signal() == syscall.SIGINT {
		return child.Interrupt{Signal: syscall.SIGINT}
	}
	return exitCode(status.Code())
}
