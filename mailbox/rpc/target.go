package rpc

import (
	"context"
	"errors"
	"io/fs"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
)

// A Target is where a call goes: a [*Client] or a [*Pool].
type Target interface {
	// which returns the client or the pool. Calling that directly, and not through an
	// interface, keeps the closure of each call off the heap.
	which() (*Client, *Pool)
}

func (c *Client) which() (*Client, *Pool) { return c, nil }
func (p *Pool) which() (*Client, *Pool)   { return nil, p }

func resolve(to Target) (*Client, *Pool) {
	if to == nil {
		return nil, nil
	}
	return to.which()
}

var errNoTarget = errs.Invalid("it needs a Client from NewClient or a Pool from NewPool")

// use finds a server and passes it to call, which makes one mailbox.Call. If the
// server ends without taking that, use does it again with another.
func use(ctx context.Context, to Target, call func(context.Context, *endpoint) error) error {
	switch client, pool := resolve(to); {
	case client != nil:
		return client.use(ctx, call)
	case pool != nil:
		return pool.use(ctx, call)
	}
	return errNoTarget
}

// An endpoint is a caller's way to one server.
type endpoint struct {
	inbox *rawMailbox
	// The rest says how to make a mailbox that the server can open.
	name, dir string
	perm      fs.FileMode
	owner     *sys.Info // nil unless the service is another user's
}

// answered reports whether the outcome of a mailbox.Call came from its server.
func answered(err error) bool {
	if err == nil {
		return true
	}
	_, failed := errors.AsType[*mailbox.RemoteError](err)
	_, undecodable := errors.AsType[*mailbox.DecodeError](err)
	return failed || undecodable
}

// untaken reports whether a message failed because its mailbox takes no more.
func untaken(err error) bool {
	return !answered(err) && (errors.Is(err, mailbox.ErrGone) || errors.Is(err, mailbox.ErrSealed))
}

// callError returns what a caller is told, given what use returned.
func callError(to Target, method string, err error) error {
	if err == nil {
		return nil
	}
	if client, _ := resolve(to); client != nil {
		method = client.name + "/" + method
	}
	return errs.Op("call", method, identify(err))
}
