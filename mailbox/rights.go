package mailbox

import (
	"errors"
	"io/fs"
	"os"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/link"
)

// AsSender returns the right to send, to pass to [link.Start].
func (m *Mailbox[T]) AsSender() link.Handle { return m.q.Handle.Packer(object.Use) }

// AsCoOwner returns the right to receive as well, to pass to [link.Start]. Each
// message goes to one owner, and the mailbox lasts while any of them does.
func (m *Mailbox[T]) AsCoOwner() link.Handle {
	if m.q.Persistent() {
		return m.AsSender() // every handle on it may receive
	}
	return m.q.Handle.Packer(object.CoOwn)
}

var errOwnerless = errs.Invalid("a persistent mailbox has no owner")

// AsOwner returns m's ownership, to pass to [link.Start]. Once the child has
// started, the queued messages belong to it, and m's receives, waiting ones too, give
// [ErrNotOwner]. Senders notice nothing, and m can still send and settle its
// loans. For a persistent mailbox Start gives fs.ErrInvalid.
func (m *Mailbox[T]) AsOwner() link.Handle {
	if m.q.Persistent() {
		return handoff.Packer(func(handoff.Launch) (handoff.Parcel, error) { return handoff.Parcel{}, errOwnerless })
	}
	return m.q.Handle.Packer(object.Succeed)
}

// A Right is what a ticket gives to the process that claims it.
type Right int

const (
	// CoOwner receives beside the granter.
	CoOwner Right = iota + 1
	// Owner receives instead of the granter.
	Owner
)

// Grant returns a ticket with which an unrelated process can [Claim] a right to
// this named mailbox. The ticket is text and is good once. It dies when m is
// closed, dies or stops being an owner.
//
// Nothing changes until the claim. After Owner is claimed, m's receives, waiting
// ones too, give [ErrNotOwner], and its process may exit.
func (m *Mailbox[T]) Grant(r Right) (ticket string, err error) {
	ticket, err = grant(m.q, r)
	return ticket, m.op("grant", err)
}

func grant(q *queue.Queue, r Right) (string, error) {
	if err := q.Handle.Enter(); err != nil {
		return "", err
	}
	defer q.Handle.Exit()
	switch {
	case r != CoOwner && r != Owner:
		return "", errs.Invalid("right %d is neither CoOwner nor Owner", r)
	case q.Persistent():
		return "", errOwnerless
	case q.Handle.Name == "":
		return "", errs.Invalid("a mailbox with no name can be passed only to a child")
	case q.Handle.Gone():
		return "", ErrGone
	case !q.Handle.Owns():
		return "", ErrNotOwner
	}
	secret, err := q.Handle.Grant(r == Owner)
	if err != nil {
		return "", err
	}
	return ticket{q.Handle.ID, secret, q.Handle.Name, q.Handle.Bell.Root.Path}.String(), nil
}

var errStaleTicket = errs.Because(ErrGone, "the ticket was used already, or its granter is no longer an owner")

// Claim opens a mailbox with the right that the ticket grants. A ticket that was
// altered gives fs.ErrInvalid, and one that is spent or has died gives [ErrGone].
func Claim[T any](ticket string) (*Mailbox[T], error) {
	t, err := parseTicket(ticket)
	if err != nil {
		return nil, errs.Op("claim", "", err)
	}
	var m *Mailbox[T]
	if _, err = os.Stat(t.dir); err == nil { // TryOpen would make it
		m, err = TryOpen[T](t.name, Dir(t.dir))
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, ErrMismatch) {
		return nil, errs.Op("claim", t.name, errStaleTicket)
	}
	if err != nil {
		return nil, err
	}
	if m.q.Handle.ID != t.mailbox || m.q.Handle.Claim(t.secret) != nil {
		_ = m.Close() // it has an owner, so it cannot fail
		return nil, errs.Op("claim", t.name, errStaleTicket)
	}
	return m, nil
}
