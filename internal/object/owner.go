package object

import (
	"cmp"
	"errors"
	"io/fs"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// Invariants:
//   - An Owned object is gone once no live slot has the role Owner, and the
//     first to see that marks it so. Gone is for good.
//   - A new owner is marked, and the life word changed, while an old owner is
//     still alive. The mark of gone is a compare-and-swap against the life word
//     as it was before the search, so a search that missed the new owner fails.
//   - A death between the mark and the removal of the name leaves an object that
//     the next opener or sweep removes.

// liveOwner returns an owner that is alive, or else marks the object gone.
func liveOwner(b *block.Block, alive func(block.Ref) bool) (block.Ref, bool) {
	for {
		life := b.Life()
		if life.Gone() {
			return 0, false
		}
		for r := range b.Refs {
			if b.Role(r)&block.Owner != 0 && alive(r) {
				return r, true
			}
		}
		b.LifeWord().CompareAndSwap(uint64(life), uint64(life|block.GoneMark))
		fault.Point("owner.none")
	}
}

// LiveOwner returns an owner that is alive. If there is none, it ends the object.
func (h *Handle) LiveOwner() (block.Ref, error) {
	if h.Gone() {
		return 0, errs.Gone
	}
	r, ok := liveOwner(h.Block, h.Alive)
	if !ok {
		_ = h.End() // whoever may remove the name will do it in a sweep
		return 0, errs.Gone
	}
	return r, nil
}

// End marks the object gone, tells its waiters, and frees its name.
func (h *Handle) End() error {
	h.LifeWord().Or(uint64(block.GoneMark))
	fault.Point("object.ended")
	h.Lines.WakeAll()
	if h.Name == "" {
		return nil
	}
	if !h.Has(block.Owned) {
		// A power cut could otherwise leave some of its files, and no sign that it had ended.
		_ = h.File.Sync() // a failing disk must not keep it from being removed
	}
	return h.freeName()
}

// freeName removes the name, if it is still this object's. It needs only one
// descriptor, which closing a mailbox has freed.
func (h *Handle) freeName() error {
	dir, err := h.Bell.Root.FD.OpenDir(h.Name)
	if err == nil {
		defer sys.Close(dir)
		named, errNamed := dir.StatAt(names.ControlFile)
		own, errOwn := h.File.Stat()
		if err = cmp.Or(errNamed, errOwn); err == nil && named.Inode == own.Inode {
			err = h.Bell.Root.Clear(h.Name, dir)
		}
	}
	if errors.Is(err, fs.ErrNotExist) || sys.NotDirectory(err) {
		return nil
	}
	return err
}

// Disown takes r's ownership away, and reports whether it had any.
func (h *Handle) Disown(r block.Ref) bool {
	if !h.SwapRole(r, block.Owner, 0) {
		return false
	}
	fault.Point("owner.disowned")
	h.OwnersChanged()
	h.Lines.WakeAll()
	return true
}

// An OwnerWatch tells a handle cheaply that its object still has an owner.
type OwnerWatch struct{ last atomic.Pointer[ownerSeen] }

// ownerSeen is true for as long as neither word changes and the contact is current.
type ownerSeen struct {
	owner      block.Ref
	life, slot peer.Stamp
	contact    *peer.Contact
}

// Check returns an owner that was alive a few milliseconds ago, or 0 if the
// object needs none. While nothing changes it makes no system call.
func (w *OwnerWatch) Check(h *Handle) (block.Ref, error) {
	if s := w.last.Load(); s.holds() {
		return s.owner, nil
	}
	return w.find(h)
}

// Unchanged reports whether the last Check found an owner, and would find the same now.
func (w *OwnerWatch) Unchanged() bool { return w.last.Load().holds() }

func (s *ownerSeen) holds() bool {
	return s != nil && s.life.Word.Load() == s.life.Seen && s.slot.Word.Load() == s.slot.Seen && s.contact.Current()
}

func (w *OwnerWatch) find(h *Handle) (block.Ref, error) {
	for {
		life := h.Life()
		s := ownerSeen{life: peer.Stamp{Word: h.LifeWord(), Seen: uint64(life)}}
		s.slot = s.life
		id := h.Bell.ID
		var err error
		if h.Has(block.Owned) {
			s.owner, err = h.LiveOwner()
			s.slot = peer.Stamp{Word: h.SlotWord(s.owner), Seen: h.SlotWord(s.owner).Load()}
			id = h.Peer(s.owner)
		} else if life.Gone() {
			err = errs.Gone
		}
		if err == nil {
			s.contact, err = h.Bell.Contact(id)
		}
		if err != nil {
			return 0, err
		}
		if s.contact != nil {
			w.last.Store(&s)
			return s.owner, nil
		}
	}
}

// Use runs call between Enter and Exit, if the object has not ended.
func (w *OwnerWatch) Use(h *Handle, call func() error) error {
	if err := h.Enter(); err != nil {
		return err
	}
	defer h.Exit()
	if _, err := w.Check(h); err != nil {
		return err
	}
	return call()
}
