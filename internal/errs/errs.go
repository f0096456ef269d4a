// Package errs holds the sentinel errors that more than one package uses.
package errs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
)

// The public packages document these where they export them.
//
//nolint:staticcheck // the package's name stands for the usual prefix
var (
	Gone     = errors.New("object is gone")
	NotOwner = errors.New("handle is not an owner")
	Sealed   = errors.New("mailbox is sealed")
	Full     = errors.New("mailbox is full")
	Empty    = errors.New("mailbox is empty")
	TooLarge = errors.New("message too large")
	Quota    = errors.New("limit reached")
	Mismatch = errors.New("object has another kind or other settings")
	PeerDied = errors.New("process that took the call ended before it replied")
	NoReply  = errors.New("call was taken but given no reply")
	Corrupt  = errors.New("damaged data")
	Version  = errors.New("unknown format version")
	Deadlock = errors.New("lock is already held by this handle")
	NotHeld  = errors.New("not held by this handle")
	Busy     = errors.New("object is held or waited on")
)

// Op says which operation on which object gave err. It leaves nil and io.EOF
// as they are.
func Op(op, name string, err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // only a bare EOF stays bare
		return err
	}
	return &opError{op, name, err}
}

type opError struct {
	op, name string
	err      error
}

func (e *opError) Unwrap() error { return e.err }

func (e *opError) Error() string {
	if e.name == "" {
		return fmt.Sprintf("pipepost: %s: %v", e.op, e.err)
	}
	return fmt.Sprintf("pipepost: %s %q: %v", e.op, e.name, e.err)
}

// Because adds the cause to a sentinel.
func Because(sentinel error, format string, args ...any) error {
	return fmt.Errorf("%w: %s", sentinel, fmt.Sprintf(format, args...))
}

// InTheWay is Full or Empty from a call that only tries, and gave up on another process.
func InTheWay(sentinel error) error {
	return fmt.Errorf("%w, or a stopped or slow process is in the way", sentinel)
}

// Invalid is fs.ErrInvalid with its cause.
func Invalid(format string, args ...any) error { return Because(fs.ErrInvalid, format, args...) }
