package object

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// Create makes an object, which prepare fills before anyone else can reach it.
// The handle owns it if it is Owned. A name that is in use gives fs.ErrExist.
func Create(bell *peer.Bell, name string, s block.Settings, prepare func(*Handle) error) (*Handle, error) {
	return create(bell, name, s, sys.None, prepare)
}

// CreateFor makes an object whose only owner is the owner of target, which may be
// another user's. That peer attaches with OpenReserved.
func CreateFor(target *Handle, name string, s block.Settings, prepare func(*Handle) error) (*Handle, error) {
	owner, err := target.LiveOwner()
	id := target.Peer(owner)
	if err != nil || id == 0 {
		return nil, errs.Gone
	}
	return create(target.Bell, name, s, target.File, func(h *Handle) error {
		if _, err := h.Reserve(id, block.Owner|block.Reserved); err != nil {
			return err
		}
		h.Disown(h.Ref)
		return prepare(h)
	})
}

func create(bell *peer.Bell, name string, s block.Settings, ownedLike sys.FD, prepare func(*Handle) error) (*Handle, error) {
	s.Perm &= 0o666
	var draft *names.Draft
	newFile := func(file string) (sys.FD, error) { return bell.Root.CreateUnnamed(bell.ID, file) }
	if name != "" {
		var err error
		if draft, err = bell.Root.NewDraft(bell.ID, s.Perm); err != nil {
			return nil, err
		}
		defer draft.Close()
		newFile = draft.Create
	}
	fd, err := newFile(names.ControlFile)
	if err != nil {
		return nil, err
	}
	mode := s.Perm
	if s.Has(block.Owned) {
		mode |= ownedMark
	}
	if err = fd.Chmod(mode); err == nil {
		err = block.Format(fd, s)
	}
	if err != nil {
		sys.Close(fd)
		return nil, err
	}
	b, err := block.Map(fd, sys.ReadWrite)
	if err != nil {
		return nil, err
	}
	h := newHandle(bell, name, b)
	if s.Has(block.HasData) {
		h.Data, err = newFile(names.DataFile)
	}
	if err == nil && s.Has(block.HasPipe) {
		err = h.makePipe(draft)
	}
	if err == nil && s.Uses(block.ByReference) {
		h.Buffers, err = newFile(names.BuffersFile)
	}
	if err == nil {
		var role block.Role
		if s.Has(block.Owned) {
			role = block.Owner
		}
		err = h.attach(role)
	}
	if err == nil && prepare != nil {
		err = prepare(h)
	}
	if err == nil && ownedLike != sys.None {
		err = draft.GiveTo(ownedLike)
	}
	if err == nil && draft != nil {
		fault.Point("object.drafted")
		err = h.publish(draft)
	}
	if err != nil {
		h.discard()
		return nil, err
	}
	return h, nil
}

func (h *Handle) makePipe(draft *names.Draft) (err error) {
	if draft == nil {
		h.PipeOut, h.PipeIn, err = sys.Pipe()
		return err
	}
	h.PipeOut, err = draft.CreateFIFO(names.PipeFile)
	h.PipeIn = h.PipeOut
	return err
}

// publish gives the draft its name. An object that has no owner must outlast a power
// cut, so it is on the disk first.
func (h *Handle) publish(draft *names.Draft) error {
	if h.Has(block.Owned) {
		return takeName(h.Bell.Root, draft, h.Name, h.Kind)
	}
	err := draft.Sync(h.files())
	if err == nil {
		err = takeName(h.Bell.Root, draft, h.Name, h.Kind)
	}
	return err
}

func takeName(root names.Root, draft *names.Draft, name string, kind block.Kind) error {
	for {
		taken := draft.Publish(name)
		if !errors.Is(taken, fs.ErrExist) {
			return taken
		}
		switch other, err := reclaim(root, name); {
		case err != nil:
			return fmt.Errorf("%w: %w", fs.ErrExist, err)
		case other == kind:
			return errs.Because(fs.ErrExist, "the name is in use")
		case other != 0:
			return fmt.Errorf("%w: %w", fs.ErrExist, mismatch(other, kind))
		}
	}
}
