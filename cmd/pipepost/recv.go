package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/mailbox"
)

func (a *app) recv() *cobra.Command {
	var (
		o opening
		f format
		r receiver
	)
	cmd := &cobra.Command{
		Use:   "recv NAME",
		Short: "Print messages until the mailbox is sealed and drained",
		Long: `Print one message a line until the mailbox is sealed and drained. Strings print as
they are, and other values as JSON. A message leaves the mailbox only once it has
been written out. With -n, the exit code is 5 if there was no message at all.`,
		Example: `  pipepost recv jobs
  pipepost recv jobs --json --no-wait
  pipepost recv jobs -n 1 --raw --timeout 5 > a.png`,
		Args:              nameAnd(0),
		ValidArgsFunction: a.firstName(control.Mailbox),
		RunE: a.action(func(args []string) (err error) {
			ctx := child.Interruptible()
			if r.box, err = a.openToReceive(ctx, args[0], o); err != nil {
				return err
			}
			defer r.Close()
			keepOnBrokenPipe()
			context.AfterFunc(ctx, func() {
				time.Sleep(writeGrace)
				os.Exit(conclude(nil, context.Cause(ctx)))
			})
			r.timeout, r.printer = o.timeout, f.printer(isTerminal(os.Stdout))
			return r.run(ctx)
		}),
	}
	addFlag(cmd, &r.wanted, parsePositive, "count", "n", "", "stop after this `number` of messages")
	cmd.Flags().BoolVar(&r.noWait, "no-wait", false, "stop when the mailbox is empty")
	f.addTo(cmd, "write strings and bytes as they are, with nothing after them", "print strings as JSON too")
	f.addNull(cmd, "end each message with NUL, not a newline")
	o.addTo(cmd, "a message")
	return cmd
}

// keepOnBrokenPipe turns a write that nobody reads into an error, so that what was
// written before it can still be acknowledged.
func keepOnBrokenPipe() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

const (
	// A batch is also the most that a killed recv leaves to be printed twice.
	batchBytes    = 64 << 10
	batchMessages = 4096
	// writeGrace is how long a signal waits for a write that is blocked.
	writeGrace = time.Second
)

type receiver struct {
	*box
	timeout timeout
	printer *render.Printer
	wanted  int // or 0 for all
	noWait  bool

	text    []byte
	loans   []loan
	printed int
}

// A loan is a message whose text ends at the given place in the batch.
type loan struct {
	*delivery
	end int
}

func (r *receiver) run(ctx context.Context) (result error) {
	for left := cmp.Or(r.wanted, math.MaxInt); r.printed < left; {
		err := r.gather(ctx, min(left-r.printed, batchMessages))
		if err := r.write(); err != nil {
			return err
		}
		if text, ok := unreadable(err); ok {
			remark("%s", text)
			result = exitFailure
		} else if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
	}
	if r.wanted > 0 && r.printed == 0 && result == nil {
		return exitNoMessage
	}
	return result
}

// gather waits for one message, and adds those that are ready behind it.
func (r *receiver) gather(ctx context.Context, most int) error {
	d, err := r.first(ctx)
	for err == nil {
		r.text = r.printer.Append(r.text, d.Value)
		if r.loans = append(r.loans, loan{d, len(r.text)}); len(r.loans) == most || len(r.text) >= batchBytes {
			break
		}
		if d, err = r.Accept(control.Instantly); errors.Is(err, mailbox.ErrEmpty) {
			return nil
		}
	}
	return err
}

func (r *receiver) first(ctx context.Context) (*delivery, error) {
	if !r.noWait {
		return r.accept(ctx, r.timeout)
	}
	d, err := r.accept(ctx, timeout{0})
	if errors.Is(err, errTimeout) {
		err = io.EOF
	}
	return d, err
}

// write acknowledges the messages that went out whole. Close returns the others.
func (r *receiver) write() (err error) {
	var n int
	if len(r.text) > 0 {
		n, err = os.Stdout.Write(r.text)
	}
	for _, l := range r.loans {
		if l.end <= n {
			err = cmp.Or(err, l.Ack())
			r.printed++
		}
	}
	r.text, r.loans = r.text[:0], r.loans[:0]
	return err
}
