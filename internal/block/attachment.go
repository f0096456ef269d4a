package block

import (
	"io/fs"
	"os"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// An Attachment is one handle's slot in a block, and its way to learn of deaths.
type Attachment struct {
	*Block
	Ref  Ref
	Bell *peer.Bell

	own *slot
}

// PID is this process's id, to show to people.
var PID = os.Getpid()

// Attach takes a new slot for this process.
func (a *Attachment) Attach(role Role) (err error) {
	if a.Ref, err = a.Reserve(a.Bell.ID, role); err == nil {
		a.sign()
	}
	return err
}

// TakeUp attaches in a slot that another process reserved for this one.
func (a *Attachment) TakeUp(r Ref) error {
	role := a.Role(r)
	if a.Peer(r) != a.Bell.ID || role&Reserved == 0 || !a.SwapRole(r, role, role&^Reserved) {
		return errs.Because(fs.ErrNotExist, "the place reserved for this process was already taken up")
	}
	fault.Point("slot.taken-up")
	a.Ref = r
	a.sign()
	return nil
}

func (a *Attachment) sign() {
	s := a.slot(a.Ref)
	a.own = s
	s.process.Store(peer.Process)
	s.clock.Store(int64(sys.ClockOffset()))
	s.clocked.Store(a.Ref.tag() | 1)
	s.pid.Store(a.Ref.tag() | uint64(PID))
}

// Reserve takes a slot for a peer, which need not be this process.
func (a *Attachment) Reserve(id uint64, role Role) (Ref, error) {
	var r Ref
	_, err := a.slots().Claim(a, 0, func(i int, s *slot) bool {
		word := s.word.Load()
		if word&lowBits != 0 || word>>peer.IDBits == generations || a.Role(refAt(i, word))&Party != 0 {
			return false
		}
		next := word + 1<<peer.IDBits | id
		r = refAt(i, next)
		return s.word.CompareAndSwap(word, next)
	})
	if err != nil {
		return 0, err
	}
	fault.Point("slot.claimed")
	a.slot(r).held.Store(r.tag())
	a.slot(r).role.Store(r.tag() | uint64(role))
	if role&Owner != 0 {
		a.OwnersChanged()
	}
	return r, nil
}

// OwnersChanged changes the Life. It follows each change of who has the role Owner.
func (b *Block) OwnersChanged() {
	b.header.life.Add(uint64(OwnerChange))
	fault.Point("owner.changed")
}

// Owns reports whether this handle is an owner.
func (a *Attachment) Owns() bool { return Role(a.Ref.read(&a.own.role))&Owner != 0 }

// SetNote leaves a number of up to RefBits for other handles to read.
func (a *Attachment) SetNote(n uint64) { a.own.note.Store(a.Ref.tag() | n&lowBits) }

// AddHeld changes what this handle holds, unless that would leave less than 0.
func (a *Attachment) AddHeld(n int64) bool {
	held := &a.own.held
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
func (a *Attachment) Alive(r Ref) bool {
	id := a.Peer(r)
	if id != 0 && a.Bell.Alive(id) {
		return true
	}
	a.Free(r)
	return false
}

// RecentlyAlive is Alive without a system call in the usual case. It can be a few
// milliseconds behind, unless the bell was just refreshed.
func (a *Attachment) RecentlyAlive(r Ref) bool {
	if id := a.Peer(r); id != 0 {
		if c, _ := a.Bell.Contact(id); c != nil {
			return true
		}
	}
	return a.Alive(r)
}

// reap frees the slots of dead processes, and reports whether there were any.
func (a *Attachment) reap() (found bool) {
	dead := map[uint64]bool{a.Bell.ID: false}
	for r := range a.Refs {
		id := a.Peer(r)
		if _, known := dead[id]; !known && id != 0 {
			dead[id] = peer.Dead(a.Bell.Root, id)
		}
		if dead[id] {
			a.Free(r)
			found = true
		}
	}
	return found
}
