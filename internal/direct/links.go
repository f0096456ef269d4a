package direct

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"slices"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/queue"
	"github.com/pipepost/pipepost/internal/sys"
)

// adopt opens the links that were made since it last ran. The caller holds mu.
func (n *Node) adopt() error {
	h := n.Handle
	state := h.State().Load()
	if state == n.listed {
		return nil
	}
	// A receiver that names its senders might never look at these again.
	for _, l := range slices.Concat(slices.Collect(maps.Values(n.incoming))...) {
		if l.Spent() {
			n.retire(l)
		}
	}
	n.closeAnswered()
	files, err := h.Bell.Root.Links(h.ID)
	if err != nil {
		return err
	}
	for _, file := range files {
		if n.known[file] {
			continue
		}
		link, err := object.OpenReserved(h.Bell, file, block.Mailbox)
		var q *queue.Queue
		if err == nil {
			q, err = queue.New(link)
		}
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		// A lack of descriptors passes. A link with any other fault is given up.
		if n.known[file] = !sys.OutOfDescriptors(err); err != nil {
			return err
		}
		q.Sender = block.Creator
		l := &Link{Queue: q, From: string(bytes.TrimRight(link.Label[:], "\x00"))}
		l.active = n.active.PushBack(l)
		n.incoming[l.From] = append(slices.Clip(n.incoming[l.From]), l)
	}
	n.listed = state
	return nil
}

// retire ends a link whose sender has ended and whose messages are all settled.
// The caller holds mu.
func (n *Node) retire(l *Link) {
	links := n.incoming[l.From]
	i := slices.Index(links, l)
	if i < 0 {
		return
	}
	if n.incoming[l.From] = slices.Concat(links[:i], links[i+1:]); len(links) == 1 {
		delete(n.incoming, l.From)
	}
	if l.active != nil {
		n.active.Remove(l.active)
		l.active = nil
	}
	n.met.add(l.From)
	n.spent = append(n.spent, l.Queue)
	n.closeAnswered()
}

// closeAnswered closes the retired links that have no call left to answer.
func (n *Node) closeAnswered() {
	n.spent = slices.DeleteFunc(n.spent, func(q *queue.Queue) bool {
		if q.Answering() {
			return false
		}
		_ = q.Close() // which fails only if it is durable
		delete(n.known, q.Handle.Name)
		return true
	})
}

// hasMet reports whether this node has a link to or from the name, or lately had. The
// caller holds mu.
func (n *Node) hasMet(name string) bool {
	return n.outgoing[name] != nil || len(n.incoming[name]) > 0 || n.met.has(name)
}

// remembered is how many names a node is sure to remember having dealt with.
const remembered = 4096

// recentNames is a set that keeps the last remembered names, and at most twice as many.
type recentNames struct{ newer, older map[string]bool }

func (r *recentNames) has(name string) bool { return r.newer[name] || r.older[name] }

func (r *recentNames) add(name string) {
	if r.newer == nil || len(r.newer) == remembered && !r.newer[name] {
		r.newer, r.older = map[string]bool{}, r.newer
	}
	r.newer[name] = true
}
