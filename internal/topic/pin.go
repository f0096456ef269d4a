package topic

import (
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
)

// Invariants:
//   - A pin keeps one message from reuse after the head has passed it. It is marked with its
//     handle's Ref, and counts for nothing once that is stale.
//   - A reader pins, and then checks the head. A publisher moves the head, and then checks
//     the pins. So one of them sees the other.
//   - A pin that is half filled may keep some other message for as long, which does no harm.

type pin struct {
	holder      atomic.Uint64 // a Ref
	number      atomic.Uint64 // of the message, for its buffer
	first, last atomic.Uint64 // the positions of its segments in the log
}

// A topic has no calls, so it has their table.
func pins(b *block.Block) block.Table[pin] { return block.TableOf[pin](b, block.CallTable) }

// pin keeps the message at c, which takes up to size bytes of the log.
func (t *Topic) pin(c *journal.Cursor, size int) (*pin, error) {
	h := t.Handle
	i, err := pins(h.Block).Claim(&h.Attachment, 0, func(_ int, p *pin) bool {
		old := p.holder.Load()
		return !h.Attached(block.RefIn(old)) && p.holder.CompareAndSwap(old, uint64(h.Ref))
	})
	if err != nil {
		return nil, err
	}
	p := pins(h.Block).At(i)
	first, last := c.Extent(size)
	p.number.Store(c.Count)
	p.first.Store(first) // before last, so that a half-filled pin does not span the log between
	p.last.Store(last)
	fault.Point("topic.pinned")
	return p, nil
}

func (t *Topic) isRead(number uint64) bool {
	return t.hasPin(func(p *pin) bool { return p.number.Load() == number })
}

func (t *Topic) isCopied(position uint64) bool {
	return t.hasPin(func(p *pin) bool { return p.first.Load() <= position && position <= p.last.Load() })
}

func (t *Topic) hasPin(matches func(*pin) bool) bool {
	table := pins(t.Handle.Block)
	for i := range table.Len() {
		p := table.At(i)
		if holder := block.RefIn(p.holder.Load()); holder != 0 && matches(p) && t.Handle.RecentlyAlive(holder) {
			return true
		}
	}
	return false
}
