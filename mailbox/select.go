package mailbox

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/wait"
)

// A Case is one mailbox or subscription in a [Select], and what to do with its message.
type Case struct {
	h *object.Handle
	// begin returns the wait for one message, and what passes that to the handler.
	begin func() (source wait.Source, deliver func() error)
}

// Case returns the case that passes a message from m to handle. It can be used
// any number of times.
func (m *Mailbox[T]) Case(handle func(T) error) Case {
	return newCase(m.q.Handle, handle, func() (wait.Source, *journal.Message) {
		r := new(queue.Receipt)
		return m.q.Source(r), &r.Message
	})
}

func newCase[T any](h *object.Handle, handle func(T) error, begin func() (wait.Source, *journal.Message)) Case {
	if handle == nil {
		return Case{}
	}
	return Case{h, func() (wait.Source, func() error) {
		source, message := begin()
		return source, func() error {
			v, err := decode[T](message)
			if err != nil {
				return h.Op("receive from", err)
			}
			return handle(v)
		}
	}}
}

// Select receives one message from whichever mailbox has one, and returns what
// its handler returns. It starves no mailbox. It passes over those that are sealed
// and drained, and gives io.EOF when all are.
//
// It waits, and fails, as [Mailbox.Receive] does on any of the mailboxes.
func Select(ctx context.Context, cases ...Case) error { return choose(ctx, wait.AtRandom, cases) }

// SelectInOrder is [Select] with priorities: of the mailboxes that have a message, it takes
// from the first. So a later one waits for as long as an earlier one is kept busy.
func SelectInOrder(ctx context.Context, cases ...Case) error { return choose(ctx, wait.InOrder, cases) }

func choose(ctx context.Context, order wait.Order, cases []Case) error {
	if len(cases) == 0 || slices.ContainsFunc(cases, func(c Case) bool { return c.h == nil }) {
		return errs.Op("select", "", errs.Invalid("it needs cases, each with a mailbox and a handler"))
	}
	for len(cases) > 0 {
		sources, deliver := make([]wait.Source, len(cases)), make([]func() error, len(cases))
		for i, c := range cases {
			sources[i], deliver[i] = c.begin()
		}
		switch i, err := wait.Select(ctx, wait.Patient, order, sources); {
		case err == nil:
			return deliver[i]()
		case i < 0:
			return errs.Op("select", "", err)
		case !errors.Is(err, io.EOF):
			return cases[i].h.Op("select on", err)
		default:
			cases = slices.Concat(cases[:i], cases[i+1:])
		}
	}
	return io.EOF
}
