package control

import (
	"encoding/json"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// bequest is the note that goes to a child with a handle's files.
type bequest struct {
	Dir, Name []byte // not strings, which JSON would mangle unless they were UTF-8
	Peer      uint64
	Ref       Ref
	Mode      int
}

// A Right is what a child gets beside the use of an object.
type Right int

// The rights.
const (
	Use Right = iota
	CoOwn
	Succeed // the parent stops being an owner
)

// Packer returns what gives a child its own slot in the object.
func (h *Handle) Packer(right Right) handoff.Packer {
	return func(launch handoff.Launch) (handoff.Parcel, error) {
		if err := h.Enter(); err != nil {
			return handoff.Parcel{}, err
		}
		p, err := h.pack(launch, right)
		if err != nil {
			h.Exit()
		}
		return p, err
	}
}

func (h *Handle) pack(launch handoff.Launch, right Right) (p handoff.Parcel, err error) {
	role := reserved
	switch {
	case h.Gone():
		return p, errs.Gone
	case right != Use && !h.Owns():
		return p, errs.NotOwner
	case right != Use:
		role |= Owner
	}
	root := h.Bell.Root
	id, bell, err := childIdentity(launch, root)
	if err != nil {
		return p, err
	}
	defer func() {
		if sys.Close(bell); err != nil {
			sys.Close(p.Files...)
			peer.Bury(root, id)
		}
	}()
	if h.shared() {
		if err := peer.Share(bell); err != nil {
			return p, err
		}
	}
	files := []sys.FD{root.FD, bell, h.file}
	for _, fd := range h.parts() {
		files = append(files, *fd)
	}
	if p.Files, err = sys.DupAll(files...); err != nil {
		return p, err
	}
	child, err := h.claimSlot(id, role)
	if err != nil {
		return p, err
	}
	p.Kind = h.Kind.String()
	p.Note, _ = json.Marshal(bequest{[]byte(root.Path), []byte(h.Name), id, child, h.Mode}) // it cannot fail
	p.Done = func(started bool) {
		defer h.Exit()
		if !started {
			h.free(child)
			h.ownersChanged()
			peer.Bury(root, id)
			return
		}
		if right == Succeed {
			h.Disown(h.Ref)
		}
		// A quick child that ended while our copies kept its bell open could not remove it.
		// The sweep is thorough, since one for an earlier handle may have taken the bell.
		if peer.Dead(root, id) {
			_, _ = Sweep(root, true)
		}
	}
	return p, nil
}

// childIdentity opens the bell that a child will have in root.
func childIdentity(launch handoff.Launch, root names.Root) (id uint64, bell sys.FD, err error) {
	if id = launch[root.Inode]; id != 0 {
		bell, err = peer.OpenIdentity(root, id)
		return id, bell, err
	}
	id, bell, err = peer.NewIdentity(root)
	launch[root.Inode] = id
	return id, bell, err
}

// parts lists the descriptors that the object's settings call for.
func (h *Handle) parts() (parts []*sys.FD) {
	if h.Has(HasData) {
		parts = append(parts, &h.Data)
	}
	if h.Has(HasPipe) {
		parts = append(parts, &h.PipeIn, &h.PipeOut)
	}
	return parts
}

// Inherit attaches to the object that this process's parent passed under key.
func Inherit(key string, kind Kind) (*Handle, error) {
	files, note, err := handoff.Take(key, kind.String())
	if err != nil {
		return nil, err
	}
	garbled := errs.Because(errs.Corrupt, "the description from the parent does not fit its files")
	var will bequest
	if json.Unmarshal(note, &will) != nil || len(files) < 3 {
		sys.Close(files...)
		return nil, garbled
	}
	info, err := files[0].Stat()
	if err != nil {
		sys.Close(files...)
		return nil, err
	}
	bell := peer.Adopt(names.Root{FD: files[0], Path: string(will.Dir), Inode: info.Inode}, will.Peer, files[1])
	defer bell.Leave()
	b, err := mapBlock(files[2], sys.ReadWrite)
	if files = files[3:]; err != nil {
		sys.Close(files...)
		return nil, err
	}
	h := newHandle(bell, string(will.Name), b)
	h.Mode = will.Mode
	if parts := h.parts(); len(parts) == len(files) && b.Kind == kind {
		for i, fd := range parts {
			*fd = files[i]
		}
		err = h.takeUp(will.Ref)
	} else {
		sys.Close(files...)
		err = garbled
	}
	if err != nil {
		h.discard()
		return nil, err
	}
	return h, nil
}
