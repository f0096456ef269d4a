package mailbox

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/wait"
)

// A Sender says where a message came from.
type Sender struct {
	Name string // set under direct addressing
	PID  int    // as the sender saw it; for people, not for signals
}

// A Delivery is a message on loan. Settle it once, with Reply, Fail, Ack,
// Requeue or Return. Settling it again gives fs.ErrInvalid.
type Delivery[T any] struct {
	Value   T
	From    Sender
	Attempt int // 1 the first time

	q    *queue.Queue
	debt queue.Debt

	mu      sync.Mutex
	settled bool
	parent  context.Context
	ctx     context.Context // made when first asked for, since it may need a goroutine
	cancel  context.CancelFunc
}

// Accept is [Mailbox.Receive] that takes the message on loan. If this handle is
// closed, or its process dies, before the delivery is settled, a plain message
// returns to the front of the mailbox, even a full or sealed one, and a call
// fails with [ErrPeerDied].
//
// A message that cannot be decoded is not lent. Accept gives a [*DecodeError], whose
// Raw is then the only copy of the message.
//
// A message on loan does not count against the capacity. Loans that return keep their
// order among themselves, and a sealed mailbox gives io.EOF only when none is open.
func (m *Mailbox[T]) Accept(ctx context.Context) (*Delivery[T], error) {
	return m.accept(ctx, wait.Patient)
}

func (m *Mailbox[T]) accept(ctx context.Context, p wait.Patience) (*Delivery[T], error) {
	var landing codec.Landing[T]
	defer landing.Release()
	r := queue.Receipt{Mode: journal.Keep}
	r.Data = landing.Buffer(nil)
	if err := m.q.Receive(ctx, p, &r, nil); err != nil {
		return nil, m.op("accept from", err)
	}
	d, err := deliver(m.q, &r, &landing, "")
	return d, m.op("accept from", err)
}

// TryAccept is Accept, but gives [ErrEmpty] rather than wait.
func (m *Mailbox[T]) TryAccept() (*Delivery[T], error) {
	return m.accept(context.Background(), wait.Brief)
}

// deliver decodes a message that was borrowed, or else fails it.
func deliver[T any](q *queue.Queue, r *queue.Receipt, landing *codec.Landing[T], from string) (*Delivery[T], error) {
	d := &Delivery[T]{From: Sender{from, r.PID}, Attempt: r.Attempt, q: q, debt: r.Debt, parent: context.Background()}
	if err := landing.Decode(&r.Message.Message, &d.Value); err != nil {
		_ = d.Fail(err) // the error that matters is the first
		return nil, err
	}
	return d, nil
}

// Context returns a context that ends when the delivery is settled, and for a
// call also when the caller gives up or dies, or this handle is closed. It has
// the caller's deadline.
func (d *Delivery[T]) Context() context.Context { return deliveryContext[T]{d} }

type deliveryContext[T any] struct{ d *Delivery[T] }

func (c deliveryContext[T]) Done() <-chan struct{} { return c.d.watch().Done() }
func (c deliveryContext[T]) Err() error            { return c.d.watch().Err() }
func (c deliveryContext[T]) Value(key any) any     { return c.d.watch().Value(key) }

// Deadline only reports the caller's. A timer here could fire before the
// caller's own, and turn its timeout into a remote error.
func (c deliveryContext[T]) Deadline() (time.Time, bool) {
	ours, limited := c.d.parent.Deadline()
	if theirs, ok := c.d.debt.Taken.Deadline(); ok && (!limited || theirs.Before(ours)) {
		return theirs, true
	}
	return ours, limited
}

func (d *Delivery[T]) watch() context.Context {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx != nil {
		return d.ctx
	}
	d.ctx, d.cancel = context.WithCancel(d.parent)
	if d.settled || d.debt.IsCall() && !d.q.CallerWaits(d.debt.Taken) {
		d.cancel()
	} else if d.debt.IsCall() {
		go func() {
			d.q.AwaitCaller(d.ctx, d.debt.Taken)
			d.cancel()
		}()
	}
	return d.ctx
}

// settle ends the loan of a plain message, or else answers the call.
func (d *Delivery[T]) settle(op string, outcome queue.Outcome, answer func(queue.Call) error) (err error) {
	d.mu.Lock()
	again, cancel := d.settled, d.cancel
	d.settled = true
	d.mu.Unlock()
	switch {
	case again:
		err = errs.Invalid("the delivery was settled already")
	case d.debt.IsCall():
		err = answer(d.debt.Taken)
	default:
		err = d.q.Settle(d.debt.Loan, outcome)
	}
	if cancel != nil {
		cancel()
	}
	return d.q.Handle.Op(op, err)
}

// Reply answers a call with v, and never waits for the caller. If the caller has
// gone, v reaches nobody and that is no error. If v is too large or cannot be
// encoded, both sides get an error. For a plain message Reply is Ack.
func (d *Delivery[T]) Reply(v any) error { return reply(d, v) }

func reply[Req, Resp any](d *Delivery[Req], v Resp) error {
	return d.settle("reply on", queue.Done, func(call queue.Call) error {
		var scratch codec.Scratch
		defer scratch.Release()
		message, err := codec.Encode(&scratch, v, int(d.q.Handle.MaxSize))
		if err != nil {
			_ = d.q.Fail(call, queue.Failure{Text: "cannot send the reply: " + err.Error(), TooLarge: errors.Is(err, ErrTooLarge)})
			return err
		}
		return d.q.Reply(call, message)
	})
}

// Fail answers a call with a [*RemoteError] that has err's text. A plain message
// has nobody to tell, so for it Fail is Ack.
func (d *Delivery[T]) Fail(err error) error {
	if err == nil {
		return d.q.Handle.Op("fail on", errs.Invalid("nil error"))
	}
	return d.settle("fail on", queue.Done, func(call queue.Call) error { return d.q.Fail(call, queue.Failure{Text: err.Error()}) })
}

// Ack ends the loan, and removes the message for good. If the message is a call, its
// caller gets [ErrNoReply].
func (d *Delivery[T]) Ack() error { return d.settle("ack on", queue.Done, d.q.Dismiss) }

// Requeue returns the message to the front of the mailbox. A call runs at most
// once, so it does not return, and its caller gets [ErrNoReply].
func (d *Delivery[T]) Requeue() error { return d.settle("requeue on", queue.Requeued, d.q.Dismiss) }

// Return puts the message back like Requeue, but as if it had never been taken: its
// Attempt does not rise. It is for a worker that is stopping. If the message is a call, its
// caller gets [ErrNoReply].
func (d *Delivery[T]) Return() error { return d.settle("return on", queue.Unused, d.q.Dismiss) }
