package mailbox

import (
	"context"
	"iter"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/topic"
	"github.com/pipepost/pipepost/internal/wait"
)

// A Subscription is one subscriber's place in a topic. It is never stored: it ends with its
// handle or its process, and then holds nobody back. Goroutines that share one share its
// messages.
type Subscription[T any] struct{ s *topic.Subscription }

// Subscribe waits until the named topic exists or ctx ends. The subscription gets what is
// published after Subscribe returns. [Dir], [Lossy] and [Replay] apply.
func Subscribe[T any](ctx context.Context, name string, opts ...Option) (*Subscription[T], error) {
	c := configure(opts)
	t, err := attachAs[T]("subscribe to", name, func() (*object.Handle, error) {
		if err := c.suitsSubscription(); err != nil {
			return nil, err
		}
		return await(ctx, name, block.Topic, config{dir: c.dir, perm: c.perm})
	}, topic.New)
	if err != nil {
		return nil, err
	}
	return subscribe[T](ctx, t, c)
}

func (c config) suitsSubscription() error {
	if c.subscription.replay < 0 {
		return errs.Invalid("Replay is %d, and must be 0 or more", c.subscription.replay)
	}
	return c.suitsTopic()
}

// subscribe takes t over, also on error.
func subscribe[T any](ctx context.Context, t *topic.Topic, c config) (*Subscription[T], error) {
	err, sc := c.suitsSubscription(), c.subscription
	if t.Handle.Count == Unbounded && (sc.lossy || sc.replays) {
		err = errs.Invalid("Lossy and Replay need a topic with a capacity, and this one is unbounded")
	}
	var s *topic.Subscription
	if err == nil {
		s, err = topic.Subscribe(ctx, t, sc.lossy, sc.replay)
	}
	if err != nil {
		t.Close()
		return nil, t.Handle.Op("subscribe to", err)
	}
	return &Subscription[T]{s}, nil
}

// Receive takes the next message, and waits for one if need be. After its last message a
// subscription gives io.EOF if the topic was sealed, and [ErrGone] if it ended otherwise.
//
// Its other errors are ctx's and fs.ErrClosed, which take nothing, and a [*DecodeError] and
// [ErrCorrupt], which use one message up.
func (s *Subscription[T]) Receive(ctx context.Context) (v T, err error) {
	err = s.receive(ctx, wait.Patient, &v)
	return v, err
}

// TryReceive is Receive, but gives [ErrEmpty] rather than wait.
func (s *Subscription[T]) TryReceive() (v T, err error) {
	err = s.receive(context.Background(), wait.Brief, &v)
	return v, err
}

// ReceiveInto is Receive into *v, as [Mailbox.ReceiveInto] is.
func (s *Subscription[T]) ReceiveInto(ctx context.Context, v *T) error {
	return s.receive(ctx, wait.Patient, v)
}

func (s *Subscription[T]) op(err error) error { return s.s.Handle.Op("receive from", err) }

func (s *Subscription[T]) receive(ctx context.Context, p wait.Patience, v *T) error {
	if v == nil {
		return s.op(errNilPointer)
	}
	var r topic.Receipt
	if bytes, ok := any(v).(*[]byte); ok { // as below, with fewer steps
		r.Data = *bytes
		if err := s.s.Receive(ctx, p, &r); err != nil {
			return s.op(err)
		}
		return s.op(codec.DecodeBytes(&r.Message.Message, bytes))
	}
	var landing codec.Landing[T]
	r.Data = landing.Buffer(v)
	err := s.s.Receive(ctx, p, &r)
	if err == nil {
		err = landing.Decode(&r.Message.Message, v)
	}
	landing.Release()
	return s.op(err)
}

// ReceiveInPlace is [Mailbox.ReceiveInPlace] for a subscription, but the message is used up
// whether or not use succeeds. No publisher waits for use.
func (s *Subscription[T]) ReceiveInPlace(ctx context.Context, use func([]byte) error) error {
	if use == nil {
		return s.op(errNilFunction)
	}
	if err := s.s.Handle.Hold(); err != nil {
		return s.op(err)
	}
	defer s.s.Handle.Release()
	memory := codec.Borrow(0)
	defer memory.GiveBack()
	r := topic.Receipt{Mode: journal.InPlace}
	r.Data = memory.Bytes
	if err := s.s.Receive(ctx, wait.Patient, &r); err != nil {
		return s.op(err)
	}
	defer s.s.Release(&r)
	if r.Buffer == 0 {
		memory.Bytes = r.Data
	}
	data, err := codec.Contents(&r.Message.Message)
	if err != nil {
		return s.op(err)
	}
	return use(data[:len(data):len(data)])
}

// All yields each message as [Mailbox.All] does.
func (s *Subscription[T]) All(ctx context.Context) iter.Seq2[T, error] { return all(ctx, s.Receive) }

// Case returns the case, for [Select], that passes a message from s to handle.
func (s *Subscription[T]) Case(handle func(T) error) Case {
	return newCase(s.s.Handle, handle, func() (wait.Source, *journal.Message) {
		r := new(topic.Receipt)
		return s.s.Source(r), &r.Message
	})
}

// Missed returns how many messages the subscription has passed over so far: those that a
// [Lossy] one was too slow for, and any that were damaged.
func (s *Subscription[T]) Missed() uint64 { return s.s.Missed() }

// Close ends the subscription, and wakes its waiting calls with fs.ErrClosed. Closing again
// does nothing.
func (s *Subscription[T]) Close() error {
	s.s.Close()
	return nil
}
