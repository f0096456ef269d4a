package mailbox

import (
	"cmp"
	"context"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/wait"
)

// Send puts v in the mailbox. It waits for room, or at capacity 0 for a receiver
// to take v. Once it has returned nil, the sender may exit or be killed.
//
// On error v is never delivered, unless the disk of a [Durable] mailbox has failed. The
// error is ctx's if that ends first, fs.ErrClosed if the handle is closed, [ErrSealed],
// [ErrTooLarge], [ErrQuota], or [ErrGone] if the last owner dies or closes.
func (m *Mailbox[T]) Send(ctx context.Context, v T) error {
	var err error
	s := queue.Sending{Ctx: ctx}
	// Encoding these would change nothing, and costs a tenth of a send.
	if p, ok := any(&v).(*[]byte); ok && *p != nil && int64(len(*p)) <= m.q.Handle.MaxSize {
		_, err = m.q.Send(&s, []codec.Message{{Form: codec.Bytes, Data: *p}})
	} else {
		err = send(&s, m.q, &v)
	}
	if err == nil {
		return nil
	}
	return m.op("send to", err)
}

// TrySend is Send, but gives [ErrFull] rather than wait. At capacity 0, if a
// receiver is waiting, it offers v for up to about 10 ms.
func (m *Mailbox[T]) TrySend(v T) error {
	return m.op("send to", send(&queue.Sending{Ctx: context.Background(), Patience: wait.Brief}, m.q, &v))
}

func send[T any](s *queue.Sending, q *queue.Queue, v *T) (err error) {
	var msg [1]codec.Message
	var scratch codec.Scratch
	if err = codec.EncodeInto(&msg[0], &scratch, v, int(q.Handle.MaxSize)); err == nil {
		_, err = q.Send(s, msg[:])
	}
	scratch.Release()
	return err
}

// SendInPlace sends a message of size bytes, which fill writes where they will lie. Their
// old contents are undefined. It is an ordinary message of bytes, so Receive can take it.
//
// Fill runs at most once, and must not keep the bytes. It holds up nobody, because the
// message waits for room, and takes its place in the queue, only after fill returns.
//
// If fill fails or panics, or its process dies, nothing is sent and the space is free again.
// Its error is returned as it is. Otherwise SendInPlace waits, and fails, as Send does.
func (m *Mailbox[T]) SendInPlace(ctx context.Context, size int, fill func([]byte) error) error {
	if err := checkInPlace(m.q.Handle, size, fill); err != nil {
		return m.op("send to", err)
	}
	fillErr, err := m.q.SendInPlace(ctx, size, fill)
	if fillErr != nil {
		return fillErr
	}
	return m.op("send to", err)
}

func checkInPlace(h *object.Handle, size int, fill func([]byte) error) error {
	switch {
	case size < 0 || fill == nil:
		return errs.Invalid("it needs a size of 0 or more, and a function")
	case int64(size) > h.MaxSize:
		return codec.TooLarge(int64(size), int(h.MaxSize))
	case int64(size) > h.MaxBytes:
		return errs.Because(ErrQuota, "%d bytes would pass the MaxBytes of %d", size, h.MaxBytes)
	}
	return nil
}

// A batch is encoded so much at a time, to bound its memory.
const (
	batchMessages = 64
	batchBytes    = 256 << 10
)

// SendBatch sends the values in order, with far fewer system calls than a Send
// for each. Exactly vs[:sent] were sent, even if there is an error. Other senders'
// messages may come between them. It waits, and fails, as Send does. A [Durable]
// mailbox syncs once, at the end.
func (m *Mailbox[T]) SendBatch(ctx context.Context, vs []T) (sent int, err error) {
	if err := m.q.BeginBatch(); err != nil {
		return 0, m.op("send to", err)
	}
	for err == nil && sent < len(vs) {
		var n int
		n, err = m.sendPart(ctx, vs[sent:min(sent+batchMessages, len(vs))])
		sent += n
	}
	return sent, m.op("send to", cmp.Or(m.q.EndBatch(sent), err))
}

func (m *Mailbox[T]) sendPart(ctx context.Context, vs []T) (sent int, err error) {
	var (
		scratch   codec.Scratch
		msgs      [batchMessages]codec.Message
		encodeErr error
		n         int
	)
	defer scratch.Release()
	for ; n < len(vs) && scratch.Len() < batchBytes; n++ {
		if encodeErr = codec.EncodeInto(&msgs[n], &scratch, &vs[n], int(m.q.Handle.MaxSize)); encodeErr != nil {
			break
		}
	}
	s := queue.Sending{Ctx: ctx, Unsynced: true}
	for sent < n && err == nil {
		var more int
		more, err = m.q.Send(&s, msgs[sent:n])
		sent += more
	}
	return sent, cmp.Or(err, encodeErr)
}
