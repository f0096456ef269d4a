package mailbox

import (
	"context"
	"errors"
	"fmt"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/queue"
)

// Call sends req and waits for the reply. Any number of goroutines may call
// through one handle. A call runs at most once.
//
// Until the request is taken, Call fails as [Mailbox.Send] does, and a request
// that was cancelled is never handed out, though it keeps its place until a
// receiver passes over it. After that, a call that fails may have run: the error
// is ctx's, fs.ErrClosed, [ErrPeerDied] if the taker died or closed its handle,
// [ErrNoReply], a [*RemoteError], or a [*DecodeError] for the reply.
func Call[Resp, Req any](ctx context.Context, m *Mailbox[Req], req Req) (Resp, error) {
	resp, err := call[Resp](ctx, m.q, req)
	return resp, m.op("call", err)
}

func call[Resp, Req any](ctx context.Context, q *queue.Queue, req Req) (resp Resp, err error) {
	if err := codec.CheckType[Resp](); err != nil {
		return resp, err
	}
	var scratch codec.Scratch
	defer scratch.Release()
	request, err := codec.Encode(&scratch, req, int(q.Handle.MaxSize))
	if err != nil {
		return resp, err
	}
	var landing codec.Landing[Resp]
	defer landing.Release()
	reply := codec.Message{Data: landing.Buffer(&resp)}
	if err = q.Call(ctx, request, &reply); err == nil {
		err = landing.Decode(&reply, &resp)
	} else if failure, ok := errors.AsType[*queue.Failure](err); ok {
		if err = (&RemoteError{failure.Text}); failure.TooLarge {
			err = fmt.Errorf("%w: %w", ErrTooLarge, err)
		}
	}
	return resp, err
}
