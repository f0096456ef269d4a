package mailbox

import (
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/link"
)

// This package wraps these errors with the operation and the name, so test for them with
// [errors.Is]. Where they fit, the errors of package io/fs and of the context
// are used too. The end of a sealed mailbox is a bare [io.EOF].
var (
	// ErrGone says that the last owner ended, or the mailbox or topic was removed.
	ErrGone = errs.Gone
	// ErrNotOwner says that this handle may only send.
	ErrNotOwner = errs.NotOwner
	// ErrSealed says that nothing more can be sent.
	ErrSealed = errs.Sealed
	// ErrFull says that TrySend or TryPublish would have had to wait.
	ErrFull = errs.Full
	// ErrEmpty says that TryReceive or TryAccept would have had to wait.
	ErrEmpty = errs.Empty
	// ErrTooLarge says that a message or a reply is over MaxSize.
	ErrTooLarge = errs.TooLarge
	// ErrQuota says that MaxBytes, or the limit on handles, waiters, loans or
	// calls, has been reached.
	ErrQuota = errs.Quota
	// ErrMismatch says that the name exists as another kind or with other settings.
	ErrMismatch = errs.Mismatch
	// ErrPeerDied says that the process that took a call died, or closed its
	// handle, before it replied.
	ErrPeerDied = errs.PeerDied
	// ErrNoReply says that a call was taken by Receive, dropped by Overwrite, or
	// settled without a reply.
	ErrNoReply = errs.NoReply
	// ErrCorrupt says that a file is damaged. From a receive, it says that one
	// message was damaged, and the next receive goes on with the next message.
	ErrCorrupt = errs.Corrupt
	// ErrVersion says that a newer Pipepost made the mailbox.
	ErrVersion = errs.Version
)

// A DecodeError reports a message that is malformed or does not fit T. The
// message is consumed, so that it blocks nobody, and is returned in Raw.
type DecodeError = link.DecodeError

// A RemoteError is the error, or the panic, of the handler that took a call.
type RemoteError struct{ Message string }

func (e *RemoteError) Error() string { return "remote error: " + e.Message }
