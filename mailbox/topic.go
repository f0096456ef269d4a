package mailbox

import (
	"context"
	"slices"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/topic"
	"github.com/pipepost/pipepost/internal/wait"
)

type packer = handoff.Packer

// A Topic is a publisher's handle on a broadcast. Every subscriber gets every message, all
// in one order, and a message is stored once however many subscribe. A *Topic is a
// [link.Handle]: a child that is given one can publish and subscribe.
type Topic[T any] struct {
	packer
	t *topic.Topic
}

// CreateTopic makes a topic. The capacity is how far publishers may run ahead of the slowest
// subscriber: 1 or more, or [Unbounded]. The topic ends when this handle is closed or its
// process dies. With [Persistent] it has no owner and stays until [Remove], and one that
// exists with the same settings is opened.
//
// [Dir], [Perm], [MaxSize], [MaxBytes] and [ByReference] apply, and [SharedMemory] is implied.
// The name "" makes a topic that only children can reach.
func CreateTopic[T any](name string, capacity int, opts ...Option) (*Topic[T], error) {
	return attachTopic[T]("create topic", name, func() (*object.Handle, error) {
		c := configure(append(slices.Clip(opts), SharedMemory()))
		if err := c.suitsTopic(); err != nil {
			return nil, err
		}
		if capacity < 1 && capacity != Unbounded {
			return nil, errs.Invalid("capacity is %d, and a topic's must be 1 or more, or Unbounded", capacity)
		}
		s, err := c.settings(capacity)
		if err != nil {
			return nil, err
		}
		s.Kind, s.Features = block.Topic, s.Features|block.Subscribers
		return create(name, s, c)
	})
}

func (c config) suitsTopic() error {
	switch {
	case c.flags&block.Overwrite != 0:
		return errs.Invalid("Overwrite is not for a topic; subscribe with Lossy instead")
	case c.features&block.Durable != 0:
		return errs.Invalid("a topic cannot be Durable")
	}
	return nil
}

// OpenTopic returns a handle on the named topic. It waits until the topic exists or ctx ends.
func OpenTopic[T any](ctx context.Context, name string, opts ...Option) (*Topic[T], error) {
	return attachTopic[T]("open topic", name, func() (*object.Handle, error) {
		c := configure(opts)
		if err := c.suitsTopic(); err != nil {
			return nil, err
		}
		return await(ctx, name, block.Topic, c)
	})
}

// InheritTopic returns the topic that the parent passed to [link.Start] under key. It gives
// fs.ErrNotExist if there is none, or the key was inherited already.
func InheritTopic[T any](key string) (*Topic[T], error) {
	return attachTopic[T]("inherit topic", key, func() (*object.Handle, error) { return object.Inherit(key, block.Topic) })
}

func attachTopic[T any](op, name string, get func() (*object.Handle, error)) (*Topic[T], error) {
	t, err := attachAs[T](op, name, get, topic.New)
	if err != nil {
		return nil, err
	}
	return &Topic[T]{t.Handle.Packer(object.Use), t}, nil
}

// Publish sends v to every subscriber, and succeeds if there is none. It waits while a
// subscriber that is not [Lossy] is as many messages behind as the capacity.
//
// On error v is never delivered: the error is ctx's if that ends first, fs.ErrClosed if the
// handle is closed, [ErrSealed], [ErrGone] if the topic has ended, or [ErrQuota].
func (t *Topic[T]) Publish(ctx context.Context, v T) error { return t.publish(ctx, wait.Patient, v) }

// TryPublish is Publish, but gives [ErrFull] rather than wait.
func (t *Topic[T]) TryPublish(v T) error { return t.publish(context.Background(), wait.Brief, v) }

func (t *Topic[T]) publish(ctx context.Context, p wait.Patience, v T) (err error) {
	if bytes, ok := any(&v).(*[]byte); ok && *bytes != nil && int64(len(*bytes)) <= t.t.Handle.MaxSize { // as in Send
		return t.t.Handle.Op("publish to", t.t.Publish(ctx, p, []codec.Message{{Form: codec.Bytes, Data: *bytes}}))
	}
	var msg [1]codec.Message
	var scratch codec.Scratch
	if err = codec.EncodeInto(&msg[0], &scratch, &v, int(t.t.Handle.MaxSize)); err == nil {
		err = t.t.Publish(ctx, p, msg[:])
	}
	scratch.Release()
	return t.t.Handle.Op("publish to", err)
}

// PublishInPlace is [Mailbox.SendInPlace] for a topic.
func (t *Topic[T]) PublishInPlace(ctx context.Context, size int, fill func([]byte) error) error {
	if err := checkInPlace(t.t.Handle, size, fill); err != nil {
		return t.t.Handle.Op("publish to", err)
	}
	fillErr, err := t.t.PublishInPlace(ctx, size, fill)
	if fillErr != nil {
		return fillErr
	}
	return t.t.Handle.Op("publish to", err)
}

// Subscribe is the function [Subscribe] for this topic, which need have no name.
func (t *Topic[T]) Subscribe(opts ...Option) (*Subscription[T], error) {
	other, err := t.t.Another()
	if err != nil {
		return nil, t.t.Handle.Op("subscribe to", err)
	}
	return subscribe[T](context.Background(), other, configure(opts))
}

// Subscribers returns how many subscriptions are alive.
func (t *Topic[T]) Subscribers() (int, error) {
	n, err := t.t.Subscribers()
	return n, t.t.Handle.Op("count the subscribers of", err)
}

// Seal ends publishing for good. Any handle may call it. Subscribers get what they have not
// yet had, and then io.EOF. Sealing again does nothing.
func (t *Topic[T]) Seal() error { return t.t.Handle.Op("seal", t.t.Seal()) }

// Close releases this handle, and ends the topic if this handle created it and it is not
// persistent. Subscriptions keep what was published. Closing again does nothing.
func (t *Topic[T]) Close() error {
	t.t.Close()
	return nil
}
