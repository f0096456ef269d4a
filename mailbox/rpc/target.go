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
	// use finds a server and passes it to call, which makes one mailbox.Call. If
	// the server ends without taking that, use does it again with another.
	use(ctx context.Context, call func(context.Context, *endpoint) error) error
	// describe names a method of this target in an error.
	describe(method string) string
}

// An endpoint is a caller's way to one server.
type endpoint struct {
	inbox *rawMailbox
	// The rest says how to make a mailbox that the server can open.
	name, dir string
	perm      fs.FileMode
	owner     *sys.Info // nil unless the service is another user's
}

func checkTarget(to Target) error {
	if to == nil || to == (*Client)(nil) || to == (*Pool)(nil) {
		return errs.Invalid("it needs a Client from NewClient or a Pool from NewPool")
	}
	return nil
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

// callError returns what a caller is told, given what Target.use returned.
func callError(to Target, method string, err error) error {
	if err == nil {
		return nil
	}
	if checkTarget(to) == nil {
		method = to.describe(method)
	}
	return errs.Op("call", method, identify(err))
}
