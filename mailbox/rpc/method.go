package rpc

import (
	"context"
	"fmt"

	"github.com/pipepost/pipepost/mailbox"
)

// A Method is the name of a call that takes a Req and gives a Resp.
type Method[Req, Resp any] string

// Handle makes handle answer the method in s. The handler's context has the
// caller's deadline, and ends when the caller gives up or dies. A panic is logged
// with its stack, and reaches the caller as an error.
//
// Handle panics if the name is empty or has a handler already, or handle is nil.
func (m Method[Req, Resp]) Handle(s *Service, handle func(context.Context, Req) (Resp, error)) {
	if handle == nil {
		panic(fmt.Sprintf("rpc: the handler of %q is nil", string(m)))
	}
	s.add(string(m), newHandler[Req, Resp](false, func(c *call, req Req) error {
		resp, err := handle(c, req)
		if err != nil {
			return err
		}
		if err := encodeThen(resp, c.server.maxSize, c.reply); err != nil {
			return fmt.Errorf("cannot send the result: %w", err)
		}
		return nil
	}))
}

// Call runs the method on a server, at most once, and waits for its result.
//
// The handler's error is a [*mailbox.RemoteError], and matches the errors given to
// [RegisterError]. Otherwise the error is [ErrNoMethod], [mailbox.ErrTooLarge],
// [mailbox.ErrPeerDied] if the server ended while it had the call, ctx's error,
// fs.ErrClosed if the target is closed, or a [*mailbox.DecodeError] if the result
// does not fit Resp.
func (m Method[Req, Resp]) Call(ctx context.Context, to Target, req Req) (resp Resp, err error) {
	message, err := encodeRequest(string(m), "", req)
	if err != nil {
		return resp, callError(to, string(m), err)
	}
	return m.send(ctx, to, message)
}

// send makes the call with an encoded request, and releases its buffer.
func (m Method[Req, Resp]) send(ctx context.Context, to Target, message *buffer) (resp Resp, err error) {
	defer message.release()
	err = use(ctx, to, func(ctx context.Context, e *endpoint) (err error) {
		resp, err = mailbox.Call[Resp](ctx, e.inbox, message.bytes)
		return cause(err)
	})
	return resp, callError(to, string(m), err)
}
