package direct

import (
	"context"
	"errors"
	"io/fs"
	"maps"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/queue"
)

// Use calls send with the link to the named process. If that process has ended
// and another has its name, send is called again with a link to that one.
func (n *Node) Use(ctx context.Context, to string, send func(*queue.Queue) error) error {
	for {
		q, err := n.linkTo(ctx, to)
		if err != nil {
			return err
		}
		err = send(q)
		// Only the queue's own errors are bare. Another goroutine may have closed it.
		if err != errs.Gone && err != fs.ErrClosed { //nolint:errorlint // see above
			return err
		}
		if err := n.Handle.Enter(); err != nil {
			return err
		}
		n.mu.Lock()
		n.dropEnded()
		n.mu.Unlock()
		n.Handle.Exit()
	}
}

func (n *Node) linkTo(ctx context.Context, to string) (q *queue.Queue, err error) {
	n.mu.Lock()
	q = n.outgoing[to]
	n.mu.Unlock()
	if q != nil {
		return q, nil
	}
	if err := names.Check(to); err != nil {
		return nil, err
	}
	if err := n.Handle.Enter(); err != nil {
		return nil, err
	}
	defer n.Handle.Exit()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.closing, cancel)()
	err = n.Handle.Bell.Root.Await(ctx, to, func() (err error) {
		q, err = n.connect(to)
		return err
	})
	if err != nil && n.closing.Err() != nil {
		err = fs.ErrClosed
	}
	return q, err
}

func (n *Node) connect(to string) (*queue.Queue, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if q := n.outgoing[to]; q != nil {
		return q, nil
	}
	n.dropEnded()
	target, err := object.Open(n.Handle.Bell, to, block.Process)
	if errors.Is(err, fs.ErrNotExist) {
		_ = n.adopt() // only to learn whether that process has written to this one
		if n.hasMet(to) {
			err = errs.Gone
		}
	}
	if err != nil {
		return nil, err
	}
	defer target.Close()
	q, err := n.makeLink(target)
	if err == nil {
		n.outgoing[to] = q
	}
	return q, err
}

func (n *Node) makeLink(target *object.Handle) (*queue.Queue, error) {
	s := target.Settings
	s.Kind, s.Flags = block.Mailbox, s.Flags&^block.LinksHavePipes|block.HasData
	if target.Has(block.LinksHavePipes) {
		s.Flags |= block.HasPipe
	}
	copy(s.Label[:], n.Handle.Name)
	h, err := object.CreateFor(target, names.Link(target.ID, target.State().Add(1)), s, journal.Format)
	if err != nil {
		return nil, err
	}
	fault.Point("link.made")
	target.State().Add(1)
	fault.Point("link.announced")
	target.Lines.WakeAll()
	if target.Gone() {
		_ = h.End()
	}
	return queue.New(h)
}

// dropEnded closes the links to processes that have ended. The caller holds mu.
func (n *Node) dropEnded() {
	maps.DeleteFunc(n.outgoing, func(name string, q *queue.Queue) bool {
		ended := q.Ended()
		if ended {
			n.met.add(name)
			_ = q.Close() // which fails only if it is durable
		}
		return ended
	})
}
