package direct

import (
	"container/list"
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/wait"
)

// A receive looks at a few links only, however many there are. Those are the active
// ones, kept in order of last use. Each of the others is empty, and has a goroutine that
// waits on it and then makes it active again.

// mostSelected is how many active links one receive waits on.
const mostSelected = 8

// A Link is a mailbox that leads to this node.
type Link struct {
	*queue.Queue
	From string

	active *list.Element // its place among the active links, or nil
}

// Receive fills r from the named process, or from any if from is empty, and
// returns the link that the message came by.
func (n *Node) Receive(ctx context.Context, from string, r *queue.Receipt) (*Link, error) {
	if err := n.Handle.Enter(); err != nil {
		return nil, err
	}
	defer n.Handle.Exit()
	for {
		n.mu.Lock()
		adoptErr := n.adopt()
		news := n.noNewsSince(n.listed, adoptErr)
		links, patience := n.choose(from)
		met := n.hasMet(from)
		n.mu.Unlock()

		if adoptErr != nil { // draining the links it has may free the descriptors it lacks
			patience = wait.Instant
		} else if len(links) == 0 && from != "" {
			if err := n.awaitLink(ctx, from, met, news); err != nil {
				return nil, err
			}
			continue
		}
		l, err := receiveFromAny(ctx, patience, links, news, r)
		switch {
		case errors.Is(err, errs.Busy), errors.Is(err, errs.Empty):
			if (len(links) == 0 || !n.deactivate(links[0])) && adoptErr != nil {
				return nil, adoptErr
			}
		case l == nil && err != nil:
			return nil, err
		case l == nil:
		case errors.Is(err, io.EOF), errors.Is(err, errs.Gone), errors.Is(err, fs.ErrClosed):
			if n.closing.Err() != nil {
				return nil, fs.ErrClosed
			}
			n.locked(func() { n.retire(l) })
		default:
			n.locked(func() { n.used(l) })
			return l, err
		}
	}
}

// receiveFromAny returns no link if there is news of the links, or the wait itself fails.
func receiveFromAny(ctx context.Context, p wait.Patience, links []*Link, news condition, r *queue.Receipt) (*Link, error) {
	if p.Tries() && len(links) > 0 {
		for _, l := range links[:len(links)-1] {
			if err := l.Receive(ctx, p, r, nil); !errors.Is(err, errs.Empty) {
				return l, err
			}
		}
		return links[len(links)-1], links[len(links)-1].Receive(ctx, p, r, nil)
	}
	sources := make([]wait.Source, 0, len(links)+1)
	for _, l := range links {
		sources = append(sources, l.Source(r))
	}
	i, err := wait.Select(ctx, p, wait.AtRandom, append(sources, news))
	if i < 0 || i == len(links) {
		return nil, err
	}
	return links[i], err
}

// choose returns the links to read. If they are not all that a message could come by,
// it returns one, and the receive must only try it. The caller holds mu.
func (n *Node) choose(from string) (links []*Link, p wait.Patience) {
	if from != "" {
		links = n.incoming[from]
	} else {
		for e := n.active.Front(); e != nil && len(links) <= mostSelected; e = e.Next() {
			links = append(links, e.Value.(*Link))
		}
		if len(links) > mostSelected {
			links, p = links[:1], wait.Brief
		}
	}
	for _, l := range links {
		// Of several links from one name, a later one waits until the earlier has nothing queued.
		for _, earlier := range n.incoming[l.From] {
			if earlier == l {
				break
			}
			if earlier.Queued() {
				return []*Link{earlier}, wait.Brief
			}
		}
	}
	return links, p
}

// used puts a link last in the order. The caller holds mu.
func (n *Node) used(l *Link) {
	if l.active != nil {
		n.active.MoveToBack(l.active)
	}
}

// deactivate leaves a link that was found empty to a goroutine, if there are too many
// active ones, and reports whether it did.
func (n *Node) deactivate(l *Link) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if l.active == nil || n.active.Len() <= mostSelected {
		return false
	}
	n.active.Remove(l.active)
	l.active = nil
	n.watchers.Go(func() {
		_ = l.AwaitReady(n.closing) // the next receive meets the same error
		if n.Handle.Enter() != nil {
			return
		}
		defer n.Handle.Exit()
		n.locked(func() {
			if slices.Contains(n.incoming[l.From], l) {
				l.active = n.active.PushBack(l)
				n.activations.Add(1)
			}
		})
		n.Handle.Lines.WakeTagged(0)
	})
	return true
}

// noNewsSince returns the condition that the links to choose from are as they are now.
// The caller holds mu.
func (n *Node) noNewsSince(listed uint64, adoptErr error) condition {
	activations := n.activations.Load()
	return condition{n.Handle, func(w *wait.Waiter) bool {
		w.Expect(n.Handle.State(), listed)
		w.Expect(&n.activations, activations)
		return (n.Handle.State().Load() == listed || adoptErr != nil) && n.activations.Load() == activations
	}}
}

// awaitLink waits until it is worth looking again for a link from a name.
func (n *Node) awaitLink(ctx context.Context, from string, met bool, noNews condition) error {
	if !met {
		defer n.Handle.Bell.Root.Watch(from, func() {
			n.Handle.State().Add(1)
			n.Handle.Lines.WakeAll()
		})()
	}
	found, err := n.whileAlive(ctx, from, noNews)
	switch {
	case err != nil:
		return err
	case found:
		n.locked(func() { n.met.add(from) })
		return nil
	case met:
		if _, err := wait.Select(ctx, wait.Instant, wait.InOrder, []wait.Source{noNews}); !errors.Is(err, errs.Busy) {
			return err
		}
		return errs.Gone
	}
	_, err = wait.Select(ctx, wait.Patient, wait.InOrder, []wait.Source{noNews})
	return err
}
