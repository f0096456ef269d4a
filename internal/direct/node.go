// Package direct joins named processes by one mailbox for each ordered pair.
//
// Invariants:
//   - The sender makes the link, with the receiver's process already its only
//     owner. So the link outlives a sender that exits at once, and ends with the
//     receiver, like any mailbox.
//   - Having made it, the sender changes the state word of the receiver's own
//     object, and only then sends. One that dies in between leaves an empty link,
//     which the receiver finds with the next, or when it closes.
//   - The receiver ends its object before it looks for links to end, and the
//     sender looks at that object after making a link. So none is left behind.
//   - Links are numbered, so those from successive holders of a name keep their order.
package direct

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/queue"
)

// A Node is one registered name.
type Node struct {
	*control.Handle

	closing context.Context
	cancel  context.CancelFunc

	mu       sync.Mutex
	met      map[string]bool // names that this node has had to do with
	outgoing map[string]*queue.Queue
	incoming []*Link         // oldest first; replaced, never changed in place
	spent    []*queue.Queue  // drained links with calls still to answer
	known    map[string]bool // the file names of those links
	listed   uint64          // the state word when the links were last listed
}

// Register takes a name. The settings are those of the links that lead to it.
func Register(bell *peer.Bell, name string, link control.Settings) (*Node, error) {
	s := link
	s.Kind, s.Flags = control.Process, link.Flags&^(control.HasData|control.HasPipe)
	if link.Has(control.HasPipe) {
		s.Flags |= control.LinksHavePipes
	}
	h, err := control.Create(bell, name, s, nil)
	if err != nil {
		return nil, err
	}
	n := &Node{Handle: h, met: map[string]bool{}, outgoing: map[string]*queue.Queue{}, known: map[string]bool{}}
	n.closing, n.cancel = context.WithCancel(context.Background())
	return n, nil
}

// Close frees the name and ends the links that lead to it. What this node has
// sent can still be received.
func (n *Node) Close() {
	n.cancel()
	n.CloseWith(func() bool {
		_ = n.End() // a name that cannot be removed is left to a sweep
		unclaimed, _ := n.Bell.Root.Links(n.ID)
		for _, l := range n.incoming {
			l.Close()
		}
		for _, q := range append(n.spent, slices.Collect(maps.Values(n.outgoing))...) {
			q.Close()
		}
		for _, name := range unclaimed {
			if h, err := control.OpenReserved(n.Bell, name, control.Mailbox); err == nil {
				h.Close()
			}
		}
		return false
	})
}

// Watch returns once the process that has the name has ended.
func (n *Node) Watch(ctx context.Context, name string) error {
	if err := cmp.Or(names.Check(name), ctx.Err()); err != nil {
		return err
	}
	if err := n.Enter(); err != nil {
		return err
	}
	defer n.Exit()
	_, err := n.whileAlive(ctx, name, queue.Side{Handle: n.Handle, Holds: func(*control.Waiter) bool { return true }})
	return err
}

// whileAlive waits while the side holds and the named process lives. It reports
// whether there was such a process.
func (n *Node) whileAlive(ctx context.Context, name string, side queue.Side) (found bool, err error) {
	other, err := control.Open(n.Bell, name, control.Process)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer other.Close()
	_, err = queue.Select(ctx, nil, nil, side, queue.Side{Handle: other, Holds: func(w *control.Waiter) bool {
		owner, err := other.LiveOwner()
		w.Watch(owner)
		return err == nil
	}})
	return true, err
}
