package mailbox

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/queue"
)

// A Case is one mailbox in a [Select], and what to do with its message.
type Case struct {
	q       *queue.Queue
	deliver func(*queue.Receipt) error
}

// Case returns the case that passes a message from m to handle. It can be used
// any number of times.
func (m *Mailbox[T]) Case(handle func(T) error) Case {
	if handle == nil {
		return Case{}
	}
	return Case{m.q, func(r *queue.Receipt) error {
		v, err := decode[T](r)
		if err != nil {
			return errs.Op("receive from", m.q.Name, err)
		}
		return handle(v)
	}}
}

// Select receives one message from whichever mailbox has one, and returns what
// its handler returns. It starves no mailbox. It passes over those that are sealed
// and drained, and gives io.EOF when all are.
//
// It waits, and fails, as [Mailbox.Receive] does on any of the mailboxes.
func Select(ctx context.Context, cases ...Case) error {
	if len(cases) == 0 || slices.ContainsFunc(cases, func(c Case) bool { return c.q == nil }) {
		return errs.Op("select", "", errs.Invalid("it needs cases, each with a mailbox and a handler"))
	}
	qs := make([]*queue.Queue, len(cases))
	for i, c := range cases {
		qs[i] = c.q
	}
	for len(qs) > 0 {
		var r queue.Receipt
		switch i, err := queue.Select(ctx, qs, &r); {
		case err == nil:
			return cases[i].deliver(&r)
		case i < 0:
			return errs.Op("select", "", err)
		case !errors.Is(err, io.EOF):
			return errs.Op("select on", qs[i].Name, err)
		default:
			qs, cases = slices.Delete(qs, i, i+1), slices.Delete(slices.Clone(cases), i, i+1)
		}
	}
	return io.EOF
}
