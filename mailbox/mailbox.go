// Package mailbox passes typed messages between processes on one machine, much
// as a channel does between goroutines.
//
// One process calls [Create], and so owns the mailbox and receives from it.
// Others [Open] it by name, or [Inherit] it from their parent, and send. [Call]
// and [Serve] add replies, [Mailbox.Accept] takes a message on loan so that it
// survives its receiver, and [Register] addresses processes by name instead. With
// [CreateTopic], every receiver gets every message. [Persistent] and [Durable] keep
// messages while no process is running, and [ByReference] passes them with no copy.
//
// A message arrives whole, once, and in its sender's order. A function that
// returns an error had no effect, unless its comment says otherwise. Any process may
// be killed at any moment: no other is wedged, and those who wait on it are told.
// Every handle is safe for concurrent use.
//
// A message is one msgpack value, so handles on one mailbox may differ in T. Only
// the exported fields of a struct are sent. A value that would otherwise lose
// something on the way is refused with fs.ErrInvalid.
package mailbox

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/queue"
)

// A Mailbox is one handle on a queue of messages.
type Mailbox[T any] struct {
	q    *queue.Queue
	flat codec.Flat[T]
}

// Create makes a mailbox that holds up to capacity messages, and makes the caller
// its owner. Only owners receive. The mailbox and its queued messages end with
// the last owner. If the name is then used again, old handles stay with the old mailbox.
//
// A name in use gives fs.ErrExist. The name is free again once its owners have died.
// The name "" makes a mailbox that only children can reach. With [Persistent], a
// mailbox that exists with the same settings is opened.
func Create[T any](name string, capacity int, opts ...Option) (*Mailbox[T], error) {
	return attach[T]("create", name, func() (*object.Handle, error) {
		c := configure(opts)
		s, err := c.settings(capacity)
		if err != nil {
			return nil, err
		}
		return create(name, s, c)
	})
}

// create makes a mailbox or a topic.
func create(name string, s block.Settings, c config) (*object.Handle, error) {
	if name != "" || !s.Has(block.Owned) {
		if err := names.Check(name); err != nil {
			return nil, err
		}
	}
	bell, err := object.Join(c.dir, c.perm)
	if err != nil {
		return nil, err
	}
	defer bell.Leave()
	if s.Has(block.Owned) {
		return object.Create(bell, name, s, journal.Format)
	}
	h, err := object.OpenOrCreate(bell, name, s, journal.Format)
	if err != nil {
		return nil, err
	}
	if s.Perm = h.Perm; h.Settings != s {
		defer h.Close()
		if h.Has(block.Owned) {
			return nil, fmt.Errorf("%w: %w: it is not persistent", fs.ErrExist, ErrMismatch)
		}
		return nil, errs.Because(ErrMismatch, "it has %s", describeSettings(h.Settings))
	}
	return h, nil
}

// Open returns a handle that can send to the named mailbox, and receive if the
// mailbox is persistent. It waits until the mailbox exists or ctx ends.
func Open[T any](ctx context.Context, name string, opts ...Option) (*Mailbox[T], error) {
	return attach[T]("open", name, func() (*object.Handle, error) { return await(ctx, name, block.Mailbox, configure(opts)) })
}

// TryOpen is [Open], but gives fs.ErrNotExist rather than wait.
func TryOpen[T any](name string, opts ...Option) (*Mailbox[T], error) {
	return attach[T]("open", name, func() (*object.Handle, error) {
		return open(name, block.Mailbox, configure(opts), func(_ names.Root, try func() error) error { return try() })
	})
}

// await opens a mailbox or a topic, once it exists.
func await(ctx context.Context, name string, kind block.Kind, c config) (*object.Handle, error) {
	return open(name, kind, c, func(root names.Root, try func() error) error { return root.Await(ctx, name, try) })
}

func open(name string, kind block.Kind, c config, attempt func(names.Root, func() error) error) (h *object.Handle, err error) {
	if err := cmp.Or(names.Check(name), c.subscription.refuse()); err != nil {
		return nil, err
	}
	bell, err := object.Join(c.dir, c.perm)
	if err != nil {
		return nil, err
	}
	defer bell.Leave()
	err = attempt(bell.Root, func() (err error) {
		h, err = object.Open(bell, name, kind)
		return err
	})
	return h, err
}

// Inherit returns the mailbox that the parent passed to [link.Start] under key,
// with the right that it was given. It gives fs.ErrNotExist if there is none, or
// the key was inherited already.
func Inherit[T any](key string) (*Mailbox[T], error) {
	return attach[T]("inherit", key, func() (*object.Handle, error) { return object.Inherit(key, block.Mailbox) })
}

func attach[T any](op, name string, get func() (*object.Handle, error)) (*Mailbox[T], error) {
	q, err := attachAs[T](op, name, get, queue.New)
	if err != nil {
		return nil, err
	}
	return &Mailbox[T]{q, codec.FlatOf[T]()}, nil
}

// attachAs gets a handle for values of type T, and makes a queue or a topic of it.
func attachAs[T, Engine any](op, name string, get func() (*object.Handle, error), build func(*object.Handle) (*Engine, error)) (e *Engine, err error) {
	var h *object.Handle
	if err = codec.CheckType[T](); err == nil {
		h, err = get()
	}
	if err == nil {
		e, err = build(h)
	}
	return e, errs.Op(op, name, err)
}

// Remove ends the named mailbox or topic, even one that is in use or damaged, and deletes
// its messages. Its handles give [ErrGone] from then on.
func Remove(name string, opts ...Option) error {
	c := configure(opts)
	if err := c.subscription.refuse(); err != nil {
		return errs.Op("remove", name, err)
	}
	return errs.Op("remove", name, object.Remove(c.dir, name, func(h *object.Handle) error {
		if h.Kind != block.Mailbox && h.Kind != block.Topic {
			return errs.Because(ErrMismatch, "it is a %s, not a mailbox", h.Kind)
		}
		return h.End()
	}))
}

// Seal ends sending for good, like closing a channel. Any handle may call it.
// Sends, waiting ones too, then give [ErrSealed]. Receivers get what is queued,
// and then io.EOF. Sealing again does nothing.
func (m *Mailbox[T]) Seal() error { return m.op("seal", m.q.Seal()) }

// Stats describe a mailbox at one moment. Sent is Received + Dropped + Len.
type Stats struct {
	Len, Capacity int
	// A message on loan counts as received until it returns. Dropped counts those
	// that were overwritten or damaged, and calls cancelled while queued.
	Sent, Received, Dropped uint64
	// The lane that each message took, counted when it was sent.
	ViaPipe, ViaSpool uint64
}

// Stats describes the mailbox. It never waits.
func (m *Mailbox[T]) Stats() (Stats, error) {
	s, err := m.q.Stats()
	if err != nil {
		return Stats{}, m.op("stats", err)
	}
	return Stats{
		Len: s.Len, Capacity: int(m.q.Handle.Count),
		Sent: s.Sent, Received: s.Received, Dropped: s.Dropped,
		ViaPipe: s.ViaPipe, ViaSpool: s.Sent - s.ViaPipe,
	}, nil
}

// Close releases this handle. Its waiting calls give fs.ErrClosed, its open loans
// return, and if it was the last owner the mailbox ends. Closing again does nothing.
//
// Close never waits for another process, except on a [Durable] mailbox. There it also
// syncs the record of what has been taken, and gives the disk's error. For that it
// waits up to a second for another process's sync.
func (m *Mailbox[T]) Close() error { return m.op("close", m.q.Close()) }

func (m *Mailbox[T]) op(op string, err error) error { return m.q.Handle.Op(op, err) }
