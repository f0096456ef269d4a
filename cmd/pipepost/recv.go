package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/mailbox"
)

func (a *app) recv() *cobra.Command {
	var (
		o opening
		f format
		r receiver
		s subscribing
	)
	cmd := &cobra.Command{
		Use:   "recv NAME",
		Short: "Print messages until the mailbox is sealed and drained",
		Long: `Print one message a line until the mailbox is sealed and drained. Strings print as
they are, and other values as JSON. A message leaves the mailbox only once it has
been written out. With -n, the exit code is 5 if there was no message at all.

A pipe takes whatever is written to it, even if nothing reads it: "recv | head -3" can
use up thousands of messages. To look, use peek; to pass messages on, use move.

If NAME is a topic, recv subscribes to it, and prints what is published from then on.
That takes nothing from other subscribers.`,
		Example: `  pipepost recv jobs
  pipepost recv jobs --json --no-wait
  pipepost recv jobs -n 1 --raw --timeout 5 > a.png
  pipepost recv events --replay 10 --lossy`,
		Args:              nameAnd(0),
		ValidArgsFunction: a.firstName(block.Mailbox, block.Topic),
		RunE: a.action(func(args []string) (err error) {
			ctx := child.Interruptible()
			keepOnBrokenPipe()
			r.timeout, r.printer = o.timeout, f.printer(isTerminal(os.Stdout))
			r.box, err = a.openToReceive(ctx, args[0], o)
			if _, ok := errors.AsType[topicError](err); ok {
				return a.subscribe(ctx, args[0], &r, s.options())
			} else if err != nil {
				return err
			}
			defer r.Close()
			if s.options() != nil {
				return usagef("--replay and --lossy are for a topic, and %q is a mailbox", args[0])
			}
			return r.repeat(func(most int) (int, error) { return r.print(ctx, most) })
		}),
	}
	r.addTo(cmd)
	s.addTo(cmd)
	f.addForOutput(cmd)
	o.addTo(cmd, "a message")
	return cmd
}

const (
	// A batch is also the most that a killed recv leaves to be printed twice.
	batchBytes    = 64 << 10
	batchMessages = 4096
)

type receiver struct {
	taker
	printer *render.Printer

	text  []byte
	loans []loan
}

// A loan is a message whose text ends at the given place in the batch.
type loan struct {
	*delivery
	end int
}

// print takes a batch of up to most messages, and returns how many it printed.
func (r *receiver) print(ctx context.Context, most int) (int, error) {
	gatherErr := r.gather(ctx, min(most, batchMessages))
	printed, err := r.write(ctx)
	return printed, cmp.Or(err, gatherErr)
}

// gather waits for one message, and adds those that are ready behind it.
func (r *receiver) gather(ctx context.Context, most int) error {
	d, err := r.accept(ctx, r.timeout, r.noWait)
	for err == nil {
		r.text = r.printer.Append(r.text, d.Value)
		if r.loans = append(r.loans, loan{d, len(r.text)}); len(r.loans) == most || len(r.text) >= batchBytes {
			break
		}
		if d, err = r.TryAccept(); errors.Is(err, mailbox.ErrEmpty) {
			return nil
		}
	}
	return err
}

// write acknowledges the messages that went out whole, and returns the others.
func (r *receiver) write(ctx context.Context) (printed int, err error) {
	var written atomic.Int64
	if text := r.text; len(text) > 0 {
		err = unlessStuck(ctx, func() error {
			n, err := os.Stdout.Write(text)
			written.Store(int64(n))
			return err
		})
	}
	for _, l := range r.loans {
		if int64(l.end) <= written.Load() {
			err = cmp.Or(err, l.Ack())
			printed++
		} else {
			err = giveBack(l.delivery, err)
		}
	}
	r.text, r.loans = r.text[:0], r.loans[:0]
	return printed, err
}
