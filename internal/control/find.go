package control

import (
	"errors"
	"io/fs"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

var errNoObject = errs.Because(fs.ErrNotExist, "no object has this name")

// openControl opens a named object's directory and control file.
func openControl(root names.Root, name string, access sys.Access) (dir, file sys.FD, err error) {
	dir, err = root.FD.OpenDir(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return sys.None, sys.None, errNoObject
	case sys.NotDirectory(err):
		return sys.None, sys.None, errs.Because(errs.Mismatch, "a file that is not Pipepost's has the name")
	case err != nil:
		return sys.None, sys.None, err
	}
	if file, err = dir.Open(names.ControlFile, access); err == nil {
		return dir, file, nil
	}
	if errors.Is(err, fs.ErrNotExist) {
		left, listErr := dir.List()
		switch {
		case len(left) > 0:
			err = errs.Because(errs.Corrupt, "its control file is missing")
		case listErr == nil || errors.Is(listErr, fs.ErrNotExist):
			err = errNoObject
		default:
			err = listErr
		}
	}
	sys.Close(dir)
	return sys.None, sys.None, err
}

// find maps a named object. One that has ended is removed on the way.
func find(root names.Root, name string) (dir sys.FD, b *Block, err error) {
	dir, file, err := openControl(root, name, sys.ReadWrite)
	if err != nil {
		return sys.None, nil, err
	}
	if b, err = mapBlock(file, sys.ReadWrite); err == nil {
		if b.Has(Owned) {
			b.liveOwner(func(r Ref) bool { return b.Living(root, r) })
		}
		if !b.Gone() {
			return dir, b, nil
		}
		b.Close()
		if err = root.Clear(name, dir); err == nil {
			err = errNoObject
		}
	}
	sys.Close(dir)
	return sys.None, nil, err
}

// Living reports whether r's process is alive, and changes nothing.
func (b *Block) Living(root names.Root, r Ref) bool {
	id := b.Peer(r)
	return id != 0 && !peer.Dead(root, id)
}

// reclaim removes the named object if it has ended. It returns the kind of the
// object that has the name then, or 0.
func reclaim(root names.Root, name string) (Kind, error) {
	dir, b, err := find(root, name)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	defer b.Close()
	sys.Close(dir)
	return b.Kind, nil
}

// View maps a named object for reading only, without attaching.
func View(root names.Root, name string) (*Block, error) {
	dir, file, err := openControl(root, name, sys.Read)
	if err != nil {
		return nil, err
	}
	sys.Close(dir)
	return mapBlock(file, sys.Read)
}

// OpenPipe opens the write end of a named object's FIFO, and shares no memory.
// It gives fs.ErrNotExist if the FIFO has no reader.
func OpenPipe(root names.Root, name string, kind Kind) (sys.FD, Settings, error) {
	dir, file, err := openControl(root, name, sys.Read)
	if err != nil {
		return sys.None, Settings{}, err
	}
	defer sys.Close(dir, file)
	i, err := readIdentity(file)
	if err == nil && i.settings.Kind != kind {
		if other, _ := reclaim(root, name); other != 0 {
			return sys.None, Settings{}, mismatch(other, kind)
		}
		err = errNoObject
	}
	if err != nil {
		return sys.None, Settings{}, err
	}
	fifo, err := dir.Open(names.PipeFile, sys.Write)
	if sys.NoReader(err) {
		err = errNoObject
	}
	return fifo, i.settings, err
}

// Remove removes a named object, by calling end on a handle to it. An object
// too damaged to open is removed as it is.
func Remove(dir, name string, end func(*Handle) error) error {
	if err := names.Check(name); err != nil {
		return err
	}
	bell, err := Join(dir, names.Private)
	if err != nil {
		return err
	}
	defer bell.Leave()
	// Opened first, so that it cannot be a later object than the damaged one.
	object, err := bell.Root.FD.OpenDir(name)
	if errors.Is(err, fs.ErrNotExist) {
		return errNoObject
	}
	defer sys.Close(object)
	h, err := Open(bell, name, 0)
	if errors.Is(err, errs.Corrupt) && names.OnlyObjectFiles(object) {
		return bell.Root.Clear(name, object)
	}
	if err != nil {
		return err
	}
	defer h.Close()
	return end(h)
}
