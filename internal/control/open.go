package control

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// Join returns this process's bell in a directory, which the caller must leave.
// Now and then it also reclaims what dead processes left there.
func Join(dir string, perm fs.FileMode) (*peer.Bell, error) {
	if err := names.CheckPerm(perm); err != nil {
		return nil, err
	}
	bell, err := peer.Join(dir, perm)
	if err == nil {
		sweepIfDue(bell)
	}
	return bell, err
}

// Create makes an object, which prepare fills before anyone else can reach it.
// The handle owns it if it is Owned. A name that is in use gives fs.ErrExist.
func Create(bell *peer.Bell, name string, s Settings, prepare func(*Handle) error) (*Handle, error) {
	return create(bell, name, s, sys.None, prepare)
}

// CreateFor makes an object whose only owner is the owner of target, which may be
// another user's. That peer attaches with OpenReserved.
func CreateFor(target *Handle, name string, s Settings, prepare func(*Handle) error) (*Handle, error) {
	owner, err := target.LiveOwner()
	id := target.Peer(owner)
	if err != nil || id == 0 {
		return nil, errs.Gone
	}
	return create(target.Bell, name, s, target.file, func(h *Handle) error {
		if _, err := h.claimSlot(id, Owner|reserved); err != nil {
			return err
		}
		h.Disown(h.Ref)
		return prepare(h)
	})
}

func create(bell *peer.Bell, name string, s Settings, ownedLike sys.FD, prepare func(*Handle) error) (*Handle, error) {
	s.Perm &= 0o666
	var draft *names.Draft
	newFile := sys.MemoryFile
	if name != "" {
		var err error
		if draft, err = bell.Root.NewDraft(bell.ID, s.Perm); err != nil {
			return nil, err
		}
		defer draft.Close()
		newFile = func(file string) (sys.FD, error) { return draft.FD.Create(file, s.Perm) }
	}
	fd, err := newFile(names.ControlFile)
	if err != nil {
		return nil, err
	}
	if err = fd.Chmod(s.Perm); err == nil {
		err = formatBlock(fd, s)
	}
	if err != nil {
		sys.Close(fd)
		return nil, err
	}
	b, err := mapBlock(fd, sys.ReadWrite)
	if err != nil {
		return nil, err
	}
	h := newHandle(bell, name, b)
	if s.Has(HasData) {
		h.Data, err = newFile(names.DataFile)
	}
	if err == nil && s.Has(HasPipe) {
		err = h.makePipe(draft)
	}
	if err == nil {
		var role Role
		if s.Has(Owned) {
			role = Owner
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
		err = publish(bell.Root, draft, name, s.Kind)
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
	h.PipeOut, err = draft.FD.CreateFIFO(names.PipeFile, h.Perm)
	h.PipeIn = h.PipeOut
	return err
}

func publish(root names.Root, draft *names.Draft, name string, kind Kind) error {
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

func mismatch(is, want Kind) error {
	return errs.Because(errs.Mismatch, "it is a %s, not a %s", is, want)
}

// Open attaches to a named object of the given kind, or of any if that is 0.
func Open(bell *peer.Bell, name string, kind Kind) (*Handle, error) {
	return open(bell, name, kind, func(h *Handle) error { return h.attach(0) })
}

// OpenReserved is Open for an object whose creator reserved a slot for bell.
func OpenReserved(bell *peer.Bell, name string, kind Kind) (*Handle, error) {
	return open(bell, name, kind, func(h *Handle) error { return h.takeUp(Creator + 1) })
}

func open(bell *peer.Bell, name string, kind Kind, attach func(*Handle) error) (*Handle, error) {
	dir, b, err := find(bell.Root, name)
	if err != nil {
		return nil, err
	}
	defer sys.Close(dir)
	h := newHandle(bell, name, b)
	if kind != 0 && b.Kind != kind {
		err = mismatch(b.Kind, kind)
	}
	if err == nil && b.Has(HasData) {
		h.Data, err = h.openPart(dir, names.DataFile)
	}
	if err == nil && b.Has(HasPipe) {
		h.PipeOut, err = h.openPart(dir, names.PipeFile)
		h.PipeIn = h.PipeOut
	}
	if err == nil {
		err = attach(h)
	}
	if err != nil {
		h.discard()
		return nil, err
	}
	return h, nil
}

func (b *Block) openPart(dir sys.FD, file string) (sys.FD, error) {
	fd, err := dir.Open(file, sys.ReadWrite)
	if errors.Is(err, fs.ErrNotExist) && !b.Gone() {
		err = errs.Because(errs.Corrupt, "its %s file is missing", file)
	}
	if err != nil {
		return sys.None, err
	}
	if info, err := fd.Stat(); err != nil || info.FIFO != (file == names.PipeFile) {
		sys.Close(fd)
		return sys.None, errs.Because(errs.Corrupt, "its %s file is of the wrong type", file)
	}
	return fd, nil
}

// OpenOrCreate opens an object, or makes it if it is missing or has no name.
func OpenOrCreate(bell *peer.Bell, name string, s Settings, prepare func(*Handle) error) (*Handle, error) {
	for {
		if name != "" {
			if h, err := Open(bell, name, s.Kind); !errors.Is(err, fs.ErrNotExist) {
				return h, err
			}
		}
		if h, err := Create(bell, name, s, prepare); !errors.Is(err, fs.ErrExist) {
			return h, err
		}
	}
}
