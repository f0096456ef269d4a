package mailbox

import (
	"cmp"
	"context"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/queue"
)

// Send puts v in the mailbox. It waits for room, or at capacity 0 for a receiver
// to take v. Once it has returned nil, the sender may exit or be killed.
//
// On error v is never delivered: the error is ctx's if that ends first,
// fs.ErrClosed if the handle is closed, [ErrSealed], or [ErrGone] if the last
// owner dies or closes.
func (m *Mailbox[T]) Send(ctx context.Context, v T) error {
	// Encoding these would change nothing, and costs a fifth of a send.
	if p, ok := any(&v).(*[]byte); ok && *p != nil && int64(len(*p)) <= m.q.MaxSize {
		return errs.Op("send to", m.q.Name, m.q.Send(ctx, &codec.Message{Form: codec.Bytes, Data: *p}))
	}
	return errs.Op("send to", m.q.Name, send(ctx, m.q, v))
}

// TrySend is Send, but gives [ErrFull] rather than wait. At capacity 0, if a
// receiver is waiting, it offers v for up to about 10 ms.
func (m *Mailbox[T]) TrySend(v T) error { return m.Send(control.Briefly, v) }

func send[T any](ctx context.Context, q *queue.Queue, v T) error {
	var scratch codec.Scratch
	defer scratch.Release()
	msg, err := codec.Encode(&scratch, v, int(q.MaxSize))
	if err != nil {
		return err
	}
	return q.Send(ctx, &msg)
}

// A batch is encoded so much at a time, to bound its memory.
const (
	batchMessages = 64
	batchBytes    = 256 << 10
)

// SendBatch sends the values in order, with far fewer system calls than a Send
// for each. Exactly vs[:sent] went, error or not; other senders' messages may
// come between them. It waits, and fails, as Send does.
func (m *Mailbox[T]) SendBatch(ctx context.Context, vs []T) (sent int, err error) {
	for first := true; err == nil && (first || sent < len(vs)); first = false {
		var n int
		n, err = m.sendPart(ctx, vs[sent:min(sent+batchMessages, len(vs))])
		sent += n
	}
	return sent, errs.Op("send to", m.q.Name, err)
}

func (m *Mailbox[T]) sendPart(ctx context.Context, vs []T) (int, error) {
	var (
		scratch   codec.Scratch
		msgs      [batchMessages]codec.Message
		encodeErr error
		n         int
	)
	defer scratch.Release()
	for ; n < len(vs) && scratch.Len() < batchBytes; n++ {
		if msgs[n], encodeErr = codec.Encode(&scratch, vs[n], int(m.q.MaxSize)); encodeErr != nil {
			break
		}
	}
	sent, err := m.q.SendBatch(ctx, msgs[:n])
	return sent, cmp.Or(err, encodeErr)
}
