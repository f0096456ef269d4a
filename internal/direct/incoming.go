package direct

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Link is a mailbox that leads to this node.
type Link struct {
	*queue.Queue
	From string

	successor bool // an earlier link may have come from the same name
}

// Receive fills r from the named process, or from any if from is empty, and
// returns the link that the message came by.
func (n *Node) Receive(ctx context.Context, from string, r *queue.Receipt) (*Link, error) {
	if err := n.Enter(); err != nil {
		return nil, err
	}
	defer n.Exit()
	for {
		n.mu.Lock()
		adoptErr := n.adopt()
		links, listed, met := n.incoming, n.listed, n.met[from]
		n.mu.Unlock()
		noNews := queue.Side{Handle: n.Handle, Holds: func(w *control.Waiter) bool {
			w.Expect(n.State(), listed)
			return n.State().Load() == listed || adoptErr != nil
		}}

		links, qs := choose(links, from)
		wait := ctx
		if adoptErr != nil { // draining the links it has may free the descriptors it lacks
			wait = control.Instantly
		} else if len(links) == 0 && from != "" {
			if err := n.awaitLink(ctx, from, met, listed, noNews); err != nil {
				return nil, err
			}
			continue
		}
		switch i, err := queue.Select(wait, qs, r, noNews); {
		case errors.Is(err, errs.Busy):
			return nil, adoptErr
		case i < 0 && err != nil:
			return nil, err
		case i < 0:
		case errors.Is(err, io.EOF), errors.Is(err, errs.Gone), errors.Is(err, fs.ErrClosed):
			if n.closing.Err() != nil {
				return nil, fs.ErrClosed
			}
			n.mu.Lock()
			n.retire(func(l *Link) bool { return l == links[i] })
			n.mu.Unlock()
		default:
			return links[i], err
		}
	}
}

// choose returns the links to read. Of several from one name, a later one waits
// until the earlier has nothing queued.
func choose(all []*Link, from string) (links []*Link, qs []*queue.Queue) {
	for i, l := range all {
		if from != "" && l.From != from || l.successor && slices.ContainsFunc(all[:i], l.waitsFor) {
			continue
		}
		links, qs = append(links, l), append(qs, l.Queue)
	}
	return links, qs
}

func (l *Link) waitsFor(earlier *Link) bool { return earlier.From == l.From && earlier.Queued() }

// awaitLink waits until it is worth looking again for a link from a name.
func (n *Node) awaitLink(ctx context.Context, from string, met bool, listed uint64, noNews queue.Side) error {
	if !met {
		defer n.Bell.Root.Watch(from, func() {
			n.State().Add(1)
			n.WakeAll()
		})()
	}
	found, err := n.whileAlive(ctx, from, noNews)
	switch {
	case err != nil:
		return err
	case found:
		n.mu.Lock()
		defer n.mu.Unlock()
		n.met[from] = true
		return nil
	case met && n.State().Load() == listed:
		return errs.Gone
	}
	_, err = queue.Select(ctx, nil, nil, noNews)
	return err
}

// adopt opens the links that were made since it last ran. The caller holds mu.
func (n *Node) adopt() error {
	state := n.State().Load()
	if state == n.listed {
		return nil
	}
	n.retire((*Link).Spent) // which a receiver that names its senders might never look at again
	files, err := n.Bell.Root.Links(n.ID)
	if err != nil {
		return err
	}
	for _, file := range files {
		if n.known[file] {
			continue
		}
		h, err := control.OpenReserved(n.Bell, file, control.Mailbox)
		var q *queue.Queue
		if err == nil {
			q, err = queue.New(h)
		}
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		// A lack of descriptors passes. A link with any other fault is given up.
		if n.known[file] = !sys.OutOfDescriptors(err); err != nil {
			return err
		}
		q.Sender = control.Creator
		from := string(bytes.TrimRight(q.Label[:], "\x00"))
		n.incoming = append(slices.Clip(n.incoming), &Link{q, from, n.met[from]})
		n.met[from] = true
	}
	n.listed = state
	return nil
}

// retire ends links whose senders have ended and whose messages are all settled.
// The caller holds mu.
func (n *Node) retire(spent func(*Link) bool) {
	n.incoming = slices.DeleteFunc(slices.Clone(n.incoming), func(l *Link) bool {
		if !spent(l) {
			return false
		}
		n.spent = append(n.spent, l.Queue)
		return true
	})
	n.spent = slices.DeleteFunc(n.spent, func(q *queue.Queue) bool {
		if q.Answering() {
			return false
		}
		q.Close()
		delete(n.known, q.Name)
		return true
	})
}
