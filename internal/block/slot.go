package block

import (
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// Invariants:
//   - A slot's word is generation << 40 | peer id, and the id is 0 in a free
//     slot. One compare-and-swap takes it under a new generation, and one frees it.
//   - Its other words carry the generation too, and read as 0 under another. So
//     a new holder has nothing to clear, and a late writer harms nobody.
//   - A freed slot whose role is Party is not taken again until the barrier has
//     seen the death. One that has had its last generation is never taken again,
//     so no stale mark can come back to life.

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
	Reserved      // for another process, which has not yet taken it up
	Checked       // the handle found the files of a persistent object in order
)

type slot struct {
	word    atomic.Uint64
	role    atomic.Uint64
	held    atomic.Uint64
	pid     atomic.Uint64
	process atomic.Uint64
	// The first release leaves these as they were.
	clocked atomic.Uint64 // tagged, and 1 once clock is set
	clock   atomic.Int64  // how far the process's clock is ahead of the machine's
	note    atomic.Uint64 // tagged; its meaning depends on the kind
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

// HeldWord returns the word that changes whenever Held does.
func (b *Block) HeldWord(r Ref) *atomic.Uint64 { return &b.slot(r).held }

// SlotWord returns the word that changes when r goes stale.
func (b *Block) SlotWord(r Ref) *atomic.Uint64 { return &b.slot(r).word }

// Note returns what r gave to SetNote, or 0.
func (b *Block) Note(r Ref) uint64 { return r.read(&b.slot(r).note) }

// OnOurClock turns a reading of r's sys.Now into one of this process's. They differ
// across time namespaces.
func (b *Block) OnOurClock(r Ref, reading time.Duration) time.Duration {
	if s := b.slot(r); r.read(&s.clocked) != 0 {
		return reading - time.Duration(s.clock.Load()) + sys.ClockOffset()
	}
	return reading
}

// Living reports whether r's process is alive, and changes nothing.
func (b *Block) Living(root names.Root, r Ref) bool {
	id := b.Peer(r)
	return id != 0 && !peer.Dead(root, id)
}

// Free makes r stale.
func (b *Block) Free(r Ref) {
	if id := b.Peer(r); id != 0 {
		b.slot(r).word.CompareAndSwap(r.tag()|id, r.tag())
		fault.Point("slot.freed")
	}
}
