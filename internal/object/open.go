package object

import (
	"errors"
	"io/fs"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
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

func mismatch(is, want block.Kind) error {
	return errs.Because(errs.Mismatch, "it is a %s, not a %s", is, want)
}

// Open attaches to a named object of the given kind, or of any if that is 0.
func Open(bell *peer.Bell, name string, kind block.Kind) (*Handle, error) {
	return open(bell, name, kind, func(h *Handle) error { return h.attach(0) })
}

// OpenReserved is Open for an object whose creator reserved a slot for bell.
func OpenReserved(bell *peer.Bell, name string, kind block.Kind) (*Handle, error) {
	return open(bell, name, kind, func(h *Handle) error { return h.TakeUp(block.Creator + 1) })
}

func open(bell *peer.Bell, name string, kind block.Kind, attach func(*Handle) error) (*Handle, error) {
	dir, b, err := find(bell.Root, name)
	if err != nil {
		return nil, err
	}
	defer sys.Close(dir)
	h := newHandle(bell, name, b)
	if kind != 0 && b.Kind != kind {
		err = mismatch(b.Kind, kind)
	}
	if err == nil && b.Has(block.HasData) {
		h.Data, err = h.openPart(dir, names.DataFile)
	}
	if err == nil && b.Has(block.HasPipe) {
		h.PipeOut, err = h.openPart(dir, names.PipeFile)
		h.PipeIn = h.PipeOut
	}
	if err == nil && b.Uses(block.ByReference) {
		h.Buffers, err = h.openPart(dir, names.BuffersFile)
	}
	if err == nil && !b.Has(block.Owned) && !h.isInUse() {
		err = b.OutdateMarks()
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

// isInUse reports whether a live process is attached, which proves that no power cut
// has come since the object was last opened.
func (h *Handle) isInUse() bool {
	for r := range h.Refs {
		if h.Living(h.Bell.Root, r) {
			return true
		}
	}
	return false
}

func (h *Handle) openPart(dir sys.FD, file string) (sys.FD, error) {
	fd, err := dir.Open(file, sys.ReadWrite)
	if errors.Is(err, fs.ErrNotExist) && !h.Gone() {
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
func OpenOrCreate(bell *peer.Bell, name string, s block.Settings, prepare func(*Handle) error) (*Handle, error) {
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
