package mailbox

import (
	"context"
	"errors"
	"io"
	"iter"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/wait"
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
func (m *Mailbox[T]) TryReceive() (T, error) {
	var v T
	err := m.op("receive from", m.receive(context.Background(), wait.Brief, &v))
	return v, err
}

// ReceiveInto is Receive into *v, of which no old field survives. If T is []byte
// its memory is reused, so a steady stream allocates nothing.
func (m *Mailbox[T]) ReceiveInto(ctx context.Context, v *T) error {
	if err := m.receive(ctx, wait.Patient, v); err != nil {
		return m.op("receive from", err)
	}
	return nil
}

var errNilPointer = errs.Invalid("nil pointer")

func (m *Mailbox[T]) receive(ctx context.Context, p wait.Patience, v *T) error {
	if v == nil {
		return errNilPointer
	}
	var r queue.Receipt
	if bytes, ok := any(v).(*[]byte); ok { // as below, with fewer steps
		r.Data = *bytes
		if err := m.q.Receive(ctx, p, &r, nil); err != nil {
			return err
		}
		return codec.DecodeBytes(&r.Message.Message, bytes)
	}
	var landing codec.Landing[T]
	decoded := false
	err := m.q.Receive(ctx, p, &r, func(form codec.Form, data []byte) []byte {
		if decoded = m.flat.Decode(form, data, v); decoded {
			return nil
		}
		return append(landing.Buffer(v), data...)
	})
	if err == nil && !decoded {
		err = landing.Decode(&r.Message.Message, v)
	}
	landing.Release()
	return err
}

// ReceiveInPlace takes the next message on loan, and shows use its bytes where they lie.
// The message must be bytes or a string. Anything else gives a [*DecodeError] and is used
// up, and a call that is taken so gets [ErrNoReply].
//
// Use must not write to the bytes or keep them. They stay valid and unchanged until it
// returns, even across a Close. If it fails or panics, or its process dies, the message
// returns to the front of the mailbox. Its error is returned as it is. Otherwise
// ReceiveInPlace waits, and fails, as Receive does.
func (m *Mailbox[T]) ReceiveInPlace(ctx context.Context, use func([]byte) error) (err error) {
	const op = "receive from"
	if use == nil {
		return m.op(op, errNilFunction)
	}
	if err := m.q.Handle.Hold(); err != nil {
		return m.op(op, err)
	}
	defer m.q.Handle.Release()
	memory := codec.Borrow(0)
	defer memory.GiveBack()
	r := queue.Receipt{Mode: journal.InPlace}
	r.Data = memory.Bytes
	if err := m.q.Receive(ctx, wait.Patient, &r, nil); err != nil {
		return m.op(op, err)
	}
	if r.Buffer == 0 {
		memory.Bytes = r.Data
	}
	outcome := queue.Requeued
	defer func() {
		var settleErr error
		if r.IsCall() {
			settleErr = m.q.Dismiss(r.Taken)
		} else {
			settleErr = m.q.Settle(r.Loan, outcome)
		}
		if err == nil {
			err = m.op(op, settleErr)
		}
	}()
	data, err := codec.Contents(&r.Message.Message)
	if err != nil {
		outcome = queue.Done
		return m.op(op, err)
	}
	if err = use(data[:len(data):len(data)]); err == nil {
		outcome = queue.Done
	}
	return err
}

var errNilFunction = errs.Invalid("nil function")

// ReceiveBatch waits, as Receive does, for one message, and then takes as many
// more as are ready and fit. It fills into[:n], even if there is an error.
func (m *Mailbox[T]) ReceiveBatch(ctx context.Context, into []T) (n int, err error) {
	for p := wait.Patient; n < len(into); n, p = n+1, wait.Instant {
		var v T
		if err = m.receive(ctx, p, &v); err != nil {
			break
		}
		into[n] = v
	}
	if n > 0 && !usedUp(err) {
		err = nil // if it lasts, the next call will meet it
	}
	return n, m.op("receive from", err)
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
func (m *Mailbox[T]) All(ctx context.Context) iter.Seq2[T, error] { return all(ctx, m.Receive) }

func all[T any](ctx context.Context, receive func(context.Context) (T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for {
			v, err := receive(ctx)
			if errors.Is(err, io.EOF) || !yield(v, err) || err != nil && !usedUp(err) {
				return
			}
		}
	}
}

// decode returns the value in a message, whose memory it takes over.
func decode[T any](m *journal.Message) (v T, err error) {
	var landing codec.Landing[T]
	defer landing.Release()
	err = landing.Decode(&m.Message, &v)
	return v, err
}
