package mailbox

import (
	"context"
	"errors"
	"io"
	"iter"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/queue"
)

// Receive takes the next message, and waits for one if need be. Once the mailbox
// is sealed and drained it gives io.EOF. A sender's death does not disturb it.
//
// On error it takes nothing: the error is ctx's if that ends first, fs.ErrClosed
// if the handle is closed, [ErrNotOwner], or [ErrGone] if the mailbox is removed.
// The exceptions are a [*DecodeError] and [ErrCorrupt], which use one message up.
func (m *Mailbox[T]) Receive(ctx context.Context) (T, error) {
	var v T
	err := m.ReceiveInto(ctx, &v)
	return v, err
}

// TryReceive is Receive, but gives [ErrEmpty] rather than wait.
func (m *Mailbox[T]) TryReceive() (T, error) { return m.Receive(control.Briefly) }

// ReceiveInto is Receive into *v, of which no old field survives. If T is []byte
// its memory is reused, so a steady stream allocates nothing.
func (m *Mailbox[T]) ReceiveInto(ctx context.Context, v *T) error {
	return errs.Op("receive from", m.q.Name, m.receive(ctx, v))
}

func (m *Mailbox[T]) receive(ctx context.Context, v *T) error {
	if v == nil {
		return errs.Invalid("nil pointer")
	}
	var r queue.Receipt
	if p, ok := any(v).(*[]byte); ok { // as below, with fewer steps
		r.Data = *p
		if err := m.q.Receive(ctx, &r); err != nil {
			return err
		}
		return codec.DecodeBytes(&r.Message, p)
	}
	var landing codec.Landing[T]
	r.Data = landing.Buffer(v)
	err := m.q.Receive(ctx, &r)
	if err == nil {
		err = landing.Decode(r.Message, v)
	}
	landing.Release()
	return err
}

// ReceiveBatch waits, as Receive does, for one message, and then takes as many
// more as are ready and fit. It fills into[:n], error or not.
func (m *Mailbox[T]) ReceiveBatch(ctx context.Context, into []T) (n int, err error) {
	for ; n < len(into); n, ctx = n+1, control.Instantly {
		var v T
		if err = m.receive(ctx, &v); err != nil {
			break
		}
		into[n] = v
	}
	if n > 0 && !usedUp(err) {
		err = nil // if it lasts, the next call will meet it
	}
	return n, errs.Op("receive from", m.q.Name, err)
}

// usedUp reports whether err is about one message, which is no longer queued.
func usedUp(err error) bool {
	if err == nil || err == ErrEmpty { //nolint:errorlint // only a short cut
		return false
	}
	_, undecodable := errors.AsType[*DecodeError](err)
	return undecodable || errors.Is(err, ErrCorrupt)
}

// All yields each message as Receive would, like ranging over a channel, and ends
// quietly at io.EOF. It goes on after a [*DecodeError] or [ErrCorrupt], and ends
// after yielding any other error.
func (m *Mailbox[T]) All(ctx context.Context) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for {
			v, err := m.Receive(ctx)
			if errors.Is(err, io.EOF) || !yield(v, err) || err != nil && !usedUp(err) {
				return
			}
		}
	}
}

// decode returns the value in a receipt, whose memory it takes over.
func decode[T any](r *queue.Receipt) (v T, err error) {
	var landing codec.Landing[T]
	defer landing.Release()
	err = landing.Decode(r.Message, &v)
	return v, err
}
