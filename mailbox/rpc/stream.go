package rpc

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"iter"

	"github.com/pipepost/pipepost/mailbox"
)

// Invariants:
//   - A stream is one call that lasts as long as its handler runs, and a mailbox
//     for the items, which the caller owns. No two streams share such a mailbox,
//     so a caller that is slow or stopped holds up only its own handler.
//   - The call carries all news. Its answer is the handler's result, the server's
//     death fails it, and the caller's leaving or death ends the handler's context.
//   - Once the call is over, the caller seals the mailbox and drains it. A send
//     either came before the seal or fails, so the caller gets exactly the items
//     whose send returned nil, and perhaps one whose send was interrupted.
//   - The mailbox ends with the caller. If the caller dies, the server removes its
//     files, and if both die, the next sweep does.

// A Stream is the name of a call that takes a Req and gives any number of Items.
type Stream[Req, Item any] string

// Handle makes handle answer the stream in s. The stream ends when handle returns.
//
// The function send passes one item on, and waits while the caller is 1,024 items
// or about 4 MiB behind. It is safe for concurrent use. The handler's context ends
// when the caller stops ranging, gives up or dies, or the service stops, and send
// then gives that context's error.
//
// Handle panics if the name is empty or has a handler already, or handle is nil.
func (m Stream[Req, Item]) Handle(s *Service, handle func(ctx context.Context, req Req, send func(Item) error) error) {
	if handle == nil {
		panic(fmt.Sprintf("rpc: the handler of %q is nil", string(m)))
	}
	s.add(string(m), newHandler[Req, Item](true, func(c *call, req Req) error {
		return c.stream(func(out *sender) error {
			return handle(out.ctx, req, func(item Item) error { return encodeThen(item, c.server.maxSize, out.send) })
		})
	}))
}

var errStopped = &failure{[]string{codeGone}, "the service has stopped"}

// stream runs a stream's handler, and answers the call unless it returns an error.
func (c *call) stream(handle func(*sender) error) error {
	out, err := openSender(c, c.server.dir, string(c.items))
	if err != nil {
		return err
	}
	defer out.close()
	// When the service stops, the caller is told at once, which ends the handler's context.
	stop := func() { _ = c.delivery.Fail(errStopped) }
	defer context.AfterFunc(c.server.accepting, stop)()
	switch err := handle(out); {
	case c.server.accepting.Err() != nil: // so a stream that was cut short never looks whole
		stop()
		return nil
	case err != nil:
		return err
	}
	return c.reply(nil)
}

// Call runs the stream on a server, once for each range over the result. It yields
// every item that was sent, and then the error that ended the stream, if any: the
// handler's, [mailbox.ErrPeerDied] if the server died, [mailbox.ErrGone] if the
// service was stopped, or another of those that [Method.Call] gives. Nothing
// follows an error. When ctx ends or the target is closed, items that are still
// unread may be dropped.
func (m Stream[Req, Item]) Call(ctx context.Context, to Target, req Req) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		if err := m.receive(ctx, to, req, yield); err != nil {
			var zero Item
			yield(zero, callError(to, string(m), err))
		}
	}
}

// receive yields the items, and returns nil if yield wants no more.
func (m Stream[Req, Item]) receive(ctx context.Context, to Target, req Req, yield func(Item, error) bool) error {
	calling, leave := context.WithCancel(ctx)
	created, result := make(chan *mailbox.Mailbox[Item], 1), make(chan error, 1)
	go func() {
		defer close(result)
		defer close(created)
		result <- m.call(calling, to, req, created)
	}()
	items := <-created
	defer func() {
		leave()
		for range result { // until the call is over
		}
		if items != nil {
			_ = items.Close()
		}
	}()
	for items != nil {
		item, err := items.Receive(ctx)
		if err == io.EOF { //nolint:errorlint // the end of a mailbox is a bare EOF
			break
		} else if err != nil {
			return cause(err)
		}
		if !yield(item, nil) {
			return nil
		}
	}
	return <-result
}

// call makes the stream's call, and ends the mailbox for the items when that is
// over. It creates the mailbox once it has found a server, and sends it to created.
func (m Stream[Req, Item]) call(ctx context.Context, to Target, req Req, created chan<- *mailbox.Mailbox[Item]) error {
	var (
		items   *mailbox.Mailbox[Item]
		message *buffer
	)
	err := use(ctx, to, func(ctx context.Context, e *endpoint) (err error) {
		if items == nil {
			name := itemsName(e.name)
			if message, err = encodeRequest(string(m), name, req); err != nil {
				return err
			}
			if items, err = createItems[Item](e, name); err != nil {
				return err
			}
			created <- items
		}
		_, err = mailbox.Call[raw](ctx, e.inbox, message.bytes)
		return cause(err)
	})
	switch {
	case items == nil:
	case err == fs.ErrClosed: //nolint:errorlint // only the target's own Close
		_ = items.Close()
	default:
		_ = items.Seal() // if the mailbox was removed, Receive says so
	}
	return err
}
