package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/sys"
)

// A hold is a lock or a permit that a command runs under.
type hold struct {
	io.Closer // gives it up, but leaves word of a dead holder for the next
	what      string
	take      func(context.Context) error
	try       func() (bool, error)
	release   func() error
	taken     func() // may be nil
}

// A conflict is the flags that say what to do if the hold is taken, as flock(1) has them.
type conflict struct {
	timeout
	nonblock bool
	code     *exitCode // or nil, if none was given
}

func (c *conflict) addTo(cmd *cobra.Command, waitingFor string) {
	c.timeout.addTo(cmd, waitingFor)
	cmd.Flags().BoolVarP(&c.nonblock, "nonblock", "n", false, "do not wait for "+waitingFor+", but exit with 1 and say nothing")
	addFlag(cmd, &c.code, parseExitCode, "conflict-exit-code", "E", "", "exit with this `code`, and say nothing, when -n or --timeout gives up")
}

func (c conflict) take(ctx context.Context, h hold) error {
	if c.nonblock {
		c.limit, c.code = 0, cmp.Or(c.code, new(exitFailure))
	}
	err := c.waitOrTry(ctx, h.what, h.take, tryHold(h.try))
	if c.code != nil && errors.Is(err, errTimeout) {
		return *c.code
	}
	return err
}

// runHolding waits for the hold, runs the command, and ends as that did.
func (a *app) runHolding(w *child.Wrapper, h hold, c conflict, perm fs.FileMode) error {
	crashed := false
	defer func() {
		// Exiting with the hold counts as a death: it lasts while any descendant
		// does, and the next holder is told.
		if !crashed {
			_ = h.Close()
		}
	}()
	if err := c.take(w.Waiting, h); err != nil {
		return err
	}
	if h.taken != nil {
		h.taken()
	}
	bell, err := object.Join(a.dir, perm)
	if err != nil {
		return err
	}
	defer bell.Leave()
	lifeline, err := child.PassLifeline(bell)
	if err != nil {
		return err
	}
	defer sys.Close(lifeline)
	status, err := w.RunToTheLast()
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
