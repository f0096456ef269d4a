package mailbox

import (
	"cmp"
	"context"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/direct"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/queue"
)

// A Process sends to other processes by name, and receives from them. Each
// sender has a queue of its own to each receiver, made at the first send, so one sender
// that is not being read holds up no other.
//
// Calls wait for a name that is not registered yet. If a process that this handle has
// talked to exits, the handle still receives what it had sent. After that, its name
// gives [ErrGone] until a new process registers it. A handle remembers the last 4,096
// such names, and may wait for an older one as if it were new.
type Process[T any] struct{ node *direct.Node }

// Register takes a name, until Close or death. The capacity and the options are
// those of each queue that leads to this process. A name in use gives fs.ErrExist.
func Register[T any](name string, capacity int, opts ...Option) (*Process[T], error) {
	c := configure(opts)
	s, err := c.settings(capacity)
	if !s.Has(block.Owned) {
		err = errs.Invalid("a process cannot be Persistent or Durable")
	} else if s.Uses(block.ByReference) {
		err = errs.Invalid("a process cannot be ByReference, since it sends nothing in place")
	}
	if err := cmp.Or(err, names.Check(name), codec.CheckType[T]()); err != nil {
		return nil, errs.Op("register", name, err)
	}
	bell, err := object.Join(c.dir, c.perm)
	if err != nil {
		return nil, errs.Op("register", name, err)
	}
	defer bell.Leave()
	node, err := direct.Register(bell, name, s)
	if err != nil {
		return nil, errs.Op("register", name, err)
	}
	return &Process[T]{node}, nil
}

// Send sends v to the named process. It waits, and fails, as [Mailbox.Send] does.
func (p *Process[T]) Send(ctx context.Context, to string, v T) error {
	return errs.Op("send to", to, p.node.Use(ctx, to, func(q *queue.Queue) error { return send(&queue.Sending{Ctx: ctx}, q, &v) }))
}

// CallProcess is [Call] to the named process, which answers through
// [Process.Accept].
func CallProcess[Resp, T any](ctx context.Context, p *Process[T], to string, v T) (resp Resp, err error) {
	err = p.node.Use(ctx, to, func(q *queue.Queue) (err error) {
		resp, err = call[Resp](ctx, q, v)
		return err
	})
	return resp, errs.Op("call", to, err)
}

// ReceiveFrom takes the next message from the named process. If that process dies
// or closes, it gives [ErrGone] once its messages are used up. Otherwise it waits,
// and fails, as [Mailbox.Receive] does.
func (p *Process[T]) ReceiveFrom(ctx context.Context, from string) (v T, err error) {
	if err = names.Check(from); err == nil {
		v, _, err = p.receive(ctx, from)
	}
	return v, errs.Op("receive from", from, err)
}

// Receive takes the next message from any process, and starves none. It waits,
// and fails, as [Mailbox.Receive] does; a sender's death does not disturb it.
func (p *Process[T]) Receive(ctx context.Context) (v T, from string, err error) {
	v, from, err = p.receive(ctx, "")
	return v, from, errs.Op("receive as", p.node.Handle.Name, err)
}

func (p *Process[T]) receive(ctx context.Context, only string) (v T, from string, err error) {
	var r queue.Receipt
	l, err := p.node.Receive(ctx, only, &r)
	if err != nil {
		return v, "", err
	}
	v, err = decode[T](&r.Message)
	return v, l.From, err
}

// Accept is Receive that takes the message on loan, and so can reply to a call.
// Its queues end with this process, so a loan returns only by Requeue or Return.
func (p *Process[T]) Accept(ctx context.Context) (*Delivery[T], error) {
	var landing codec.Landing[T]
	defer landing.Release()
	r := queue.Receipt{Mode: journal.Keep}
	r.Data = landing.Buffer(nil)
	l, err := p.node.Receive(ctx, "", &r)
	var d *Delivery[T]
	if err == nil {
		d, err = deliver(l.Queue, &r, &landing, l.From)
	}
	return d, errs.Op("accept as", p.node.Handle.Name, err)
}

// Watch returns nil once the named process has died or closed, and at once if the
// name is not registered. It gives ctx's error if that ends first, and
// fs.ErrClosed if p is closed.
func (p *Process[T]) Watch(ctx context.Context, name string) error {
	return errs.Op("watch", name, p.node.Watch(ctx, name))
}

// Close frees the name, and drops the messages that wait for this process. Those
// that it sent can still be received. Its waiting calls give fs.ErrClosed.
// Closing again does nothing.
func (p *Process[T]) Close() error {
	p.node.Close()
	return nil
}
