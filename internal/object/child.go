package object

import (
	"encoding/json"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// childNote is the note that goes to a child with a handle's files.
type childNote struct {
	Dir, Name []byte // not strings, which JSON would mangle unless they were UTF-8
	Peer      uint64
	Ref       block.Ref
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
	role := block.Reserved
	switch {
	case h.Gone():
		return p, errs.Gone
	case right != Use && !h.Owns():
		return p, errs.NotOwner
	case right != Use:
		role |= block.Owner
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
	if p.Files, err = sys.DupAll(append([]sys.FD{root.FD, bell}, h.files()...)...); err != nil {
		return p, err
	}
	child, err := h.Reserve(id, role)
	if err != nil {
		return p, err
	}
	p.Kind = h.Kind.String()
	p.Note, _ = json.Marshal(childNote{[]byte(root.Path), []byte(h.Name), id, child, h.Mode}) // it cannot fail
	p.Done = func(started bool) {
		defer h.Exit()
		if !started {
			h.Free(child)
			h.OwnersChanged()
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

// Inherit attaches to the object that this process's parent passed under key.
func Inherit(key string, kind block.Kind) (*Handle, error) {
	files, text, err := handoff.Take(key, kind.String())
	if err != nil {
		return nil, err
	}
	var note childNote
	if json.Unmarshal(text, &note) != nil || len(files) < 3 {
		sys.Close(files...)
		return nil, errWrongFiles
	}
	info, err := files[0].Stat()
	if err != nil {
		sys.Close(files...)
		return nil, err
	}
	bell := peer.Adopt(names.Root{FD: files[0], Path: string(note.Dir), Inode: info.Inode}, note.Peer, files[1])
	defer bell.Leave()
	return fromFiles(bell, string(note.Name), kind, files[2:], func(h *Handle) error {
		h.Mode = note.Mode
		return h.TakeUp(note.Ref)
	})
}
