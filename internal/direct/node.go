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
	"container/list"
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/wait"
)

// A Node is one registered name.
type Node struct {
	Handle *object.Handle

	closing     context.Context
	cancel      context.CancelFunc
	watchers    sync.WaitGroup // of the links that are not active
	activations atomic.Uint64

	mu       sync.Mutex
	met      recentNames // those that this node has dealt with, and may have no link with now
	outgoing map[string]*queue.Queue
	incoming map[string][]*Link // by sender, oldest first; replaced, never changed in place
	active   list.List          // of *Link
	spent    []*queue.Queue     // drained links with calls still to answer
	known    map[string]bool    // the file names of all those links
	listed   uint64             // the state word when the links were last listed
}

func (n *Node) locked(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
}

// Register takes a name. The settings are those of the links that lead to it.
func Register(bell *peer.Bell, name string, link block.Settings) (*Node, error) {
	s := link
	s.Kind, s.Flags = block.Process, link.Flags&^(block.HasData|block.HasPipe)
	if link.Has(block.HasPipe) {
		s.Flags |= block.LinksHavePipes
	}
	h, err := object.Create(bell, name, s, nil)
	if err != nil {
		return nil, err
	}
	n := &Node{Handle: h, incoming: map[string][]*Link{}, outgoing: map[string]*queue.Queue{}, known: map[string]bool{}}
	n.closing, n.cancel = context.WithCancel(context.Background())
	return n, nil
}

// Close frees the name and ends the links that lead to it. What this node has
// sent can still be received.
func (n *Node) Close() {
	n.cancel()
	n.Handle.CloseWith(func() bool {
		_ = n.Handle.End() // a name that cannot be removed is left to a sweep
		unclaimed, _ := n.Handle.Bell.Root.Links(n.Handle.ID)
		n.watchers.Wait()
		for _, l := range slices.Concat(slices.Collect(maps.Values(n.incoming))...) {
			_ = l.Close() // which fails only if it is durable
		}
		for _, q := range append(n.spent, slices.Collect(maps.Values(n.outgoing))...) {
			_ = q.Close()
		}
		for _, name := range unclaimed {
			if h, err := object.OpenReserved(n.Handle.Bell, name, block.Mailbox); err == nil {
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
	if err := n.Handle.Enter(); err != nil {
		return err
	}
	defer n.Handle.Exit()
	_, err := n.whileAlive(ctx, name, condition{n.Handle, func(*wait.Waiter) bool { return true }})
	return err
}

// whileAlive waits while the condition holds and the named process lives. It reports
// whether there was such a process.
func (n *Node) whileAlive(ctx context.Context, name string, c condition) (found bool, err error) {
	other, err := object.Open(n.Handle.Bell, name, block.Process)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer other.Close()
	_, err = wait.Select(ctx, wait.Patient, wait.InOrder, []wait.Source{c, condition{other, func(w *wait.Waiter) bool {
		owner, err := other.LiveOwner()
		w.Watch(owner)
		return err == nil
	}}})
	return true, err
}

// A condition is a wait.Source that is done when it no longer holds.
type condition struct {
	h *object.Handle
	// holds also tells w what to wait for.
	holds func(w *wait.Waiter) bool
}

func (c condition) Begin(p wait.Patience) (wait.Waiter, error) {
	w := c.h.Lines.Waiter(wait.Unordered, p)
	w.Outlives = true
	return w, c.h.Enter()
}

func (c condition) Poll(ctx context.Context, w *wait.Waiter) (bool, error) {
	_, err := w.Look(ctx)
	return err == nil && !c.holds(w), err
}

func (c condition) End(w *wait.Waiter, _ bool) {
	w.Leave()
	c.h.Exit()
}
