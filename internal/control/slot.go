package control

import (
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/peer"
)

// Invariants:
//   - A slot's word is generation << 40 | peer id, and the id is 0 in a free
//     slot. One compare-and-swap takes it under a new generation, and one frees it.
//   - Its other words carry the generation too, and read as 0 under another. So
//     a new holder has nothing to clear, and a late writer harms nobody.
//   - A freed slot whose role is Party is not taken again until the barrier has
//     seen the death.

// A Ref names one attachment to an object: generation << 16 | slot. It is
// never 0, and is not used again.
type Ref uint64

// RefBits is the size of a Ref, which leaves the rest of a word for other use.
const RefBits = 40

// RefIn returns the Ref in the low bits of a word.
func RefIn(word uint64) Ref { return Ref(word & lowBits) }

const (
	lowBits     = 1<<RefBits - 1
	generations = 1<<(RefBits-IndexBits) - 1
)

// MaxHeld is the most that one handle can hold.
const MaxHeld = lowBits

// Creator is the Ref of the handle that made an object.
const Creator Ref = 1 << IndexBits

func refAt(i int, word uint64) Ref { return Ref(word>>peer.IDBits<<IndexBits) | Ref(i) }
func (r Ref) index() int           { return int(r % maxCells) }
func (r Ref) tag() uint64          { return uint64(r) >> IndexBits << peer.IDBits }

// read returns the value of a word that is tagged with r's generation.
func (r Ref) read(word *atomic.Uint64) uint64 {
	if v := word.Load(); v&^lowBits == r.tag() {
		return v & lowBits
	}
	return 0
}

// A Role is a set of marks on a slot.
type Role uint64

// The marks. The numbers are stored.
const (
	Owner    Role = 1 << iota
	Party         // of a barrier
	reserved      // for another process, which has not yet taken it up
)

type slot struct {
	word    atomic.Uint64
	role    atomic.Uint64
	held    atomic.Uint64
	pid     atomic.Uint64
	process atomic.Uint64
}

// nobody is the slot of a Ref that is out of range.
var nobody slot

func (b *Block) slots() Table[slot] { return TableOf[slot](b, slotTable) }

func (b *Block) slot(r Ref) *slot {
	if r.index() >= b.slots().Len() {
		return &nobody
	}
	return b.slots().At(r.index())
}

// Peer returns the id of the peer behind r, or 0 if r is stale.
func (b *Block) Peer(r Ref) uint64 { return r.read(&b.slot(r).word) }

// Attached reports whether r is not stale. Its process may still be dead.
func (b *Block) Attached(r Ref) bool { return b.Peer(r) != 0 }

// Role returns r's marks, also after its death.
func (b *Block) Role(r Ref) Role { return Role(r.read(&b.slot(r).role)) }

// Held returns how many permits or read locks r has.
func (b *Block) Held(r Ref) uint64 {
	if !b.Attached(r) {
		return 0
	}
	return r.read(&b.slot(r).held)
}

// Who returns what is shown of r to people. Both are 0 for a child that has not
// yet asked for its inheritance.
func (b *Block) Who(r Ref) (pid int, process uint64) {
	s := b.slot(r)
	if pid = int(r.read(&s.pid)); pid != 0 {
		process = s.process.Load()
	}
	return pid, process
}

// Refs yields the latest Ref of each slot, stale or not.
func (b *Block) Refs(yield func(Ref) bool) {
	for i := range b.slots().Len() {
		if word := b.slots().At(i).word.Load(); word != 0 && !yield(refAt(i, word)) {
			return
		}
	}
}

// SwapRole changes r's marks if they are still old.
func (b *Block) SwapRole(r Ref, old, role Role) bool {
	return b.slot(r).role.CompareAndSwap(r.tag()|uint64(old), r.tag()|uint64(role))
}

// free makes r stale.
func (b *Block) free(r Ref) {
	if id := b.Peer(r); id != 0 {
		b.slot(r).word.CompareAndSwap(r.tag()|id, r.tag())
		fault.Point("slot.freed")
	}
}

// claimSlot attaches a peer, which need not be this process.
func (h *Handle) claimSlot(id uint64, role Role) (Ref, error) {
	var r Ref
	_, err := h.slots().Claim(h, 0, func(i int, s *slot) bool {
		word := s.word.Load()
		if word&lowBits != 0 || h.Role(refAt(i, word))&Party != 0 {
			return false
		}
		next := (word>>peer.IDBits%generations+1)<<peer.IDBits | id
		r = refAt(i, next)
		return s.word.CompareAndSwap(word, next)
	})
	if err != nil {
		return 0, err
	}
	fault.Point("slot.claimed")
	h.slot(r).held.Store(r.tag())
	h.slot(r).role.Store(r.tag() | uint64(role))
	if role&Owner != 0 {
		h.ownersChanged()
	}
	return r, nil
}

// AddHeld changes what this handle holds, unless that would leave less than 0.
func (h *Handle) AddHeld(n int64) bool {
	held := &h.slot(h.Ref).held
	for {
		old := held.Load()
		if int64(old&lowBits)+n < 0 {
			return false
		}
		if held.CompareAndSwap(old, old+uint64(n)) {
			return true
		}
	}
}

// Alive asks the kernel whether r's process lives, and makes r stale if not.
func (h *Handle) Alive(r Ref) bool {
	id := h.Peer(r)
	if id != 0 && h.Bell.Alive(id) {
		return true
	}
	h.free(r)
	return false
}

// LatelyAlive is Alive without a system call in the usual case. It can be a few
// milliseconds behind, unless the bell was just refreshed.
func (h *Handle) LatelyAlive(r Ref) bool {
	if id := h.Peer(r); id != 0 {
		if c, _ := h.Bell.Contact(id); c != nil {
			return true
		}
	}
	return h.Alive(r)
}

// reap frees the slots of dead processes, and reports whether there were any.
func (h *Handle) reap() (found bool) {
	dead := map[uint64]bool{h.Bell.ID: false}
	for r := range h.Refs {
		id := h.Peer(r)
		if _, known := dead[id]; !known && id != 0 {
			dead[id] = peer.Dead(h.Bell.Root, id)
		}
		if dead[id] {
			h.free(r)
			found = true
		}
	}
	return found
}
