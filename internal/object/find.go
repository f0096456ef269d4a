package object

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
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
func find(root names.Root, name string) (dir sys.FD, b *block.Block, err error) {
	dir, file, err := openControl(root, name, sys.ReadWrite)
	if err != nil {
		return sys.None, nil, explain(root, name, err)
	}
	if b, err = block.Map(file, sys.ReadWrite); err == nil {
		if b.Has(block.Owned) {
			liveOwner(b, func(r block.Ref) bool { return b.Living(root, r) })
		}
		if !b.Gone() {
			return dir, b, nil
		}
		b.Close()
		if err = root.Clear(name, dir); err == nil {
			err = errNoObject
		}
	} else if errors.Is(err, errs.Corrupt) && neverReachedTheDisk(dir) {
		if err = root.Clear(name, dir); err == nil {
			err = errNoObject
		}
	}
	sys.Close(dir)
	return sys.None, nil, explain(root, name, err)
}

// ownedMark is on the control file of an object that has owners. Unlike the file's
// contents, it reaches the disk with the file's name.
const ownedMark = fs.ModeSticky

// neverReachedTheDisk reports whether a power cut left an object with no settings, and
// nothing to save: its owners died in the cut, or its files hold nothing at all.
func neverReachedTheDisk(dir sys.FD) bool {
	control, err := dir.StatAt(names.ControlFile)
	if err != nil || !names.OnlyObjectFiles(dir) {
		return false
	}
	if _, err := dir.StatAt(names.PipeFile); control.Sticky || err == nil {
		const settingsSector = 512
		return isBlank(dir, names.ControlFile, settingsSector)
	}
	return isBlank(dir, names.ControlFile, math.MaxInt64) && isBlank(dir, names.DataFile, math.MaxInt64)
}

// isBlank reports whether a file is missing, or has only zeros in its first n bytes.
func isBlank(dir sys.FD, name string, n int64) bool {
	fd, err := dir.Open(name, sys.Read)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	file := fd.File(name)
	defer file.Close()
	for r, buf := io.LimitReader(file, n), make([]byte, 64<<10); ; {
		n, err := r.Read(buf)
		if err != nil || bytes.Count(buf[:n], []byte{0}) < n {
			return errors.Is(err, io.EOF)
		}
	}
}

// explain adds the cure to an error that keeps a named object from being opened.
func explain(root names.Root, name string, err error) error {
	if errors.Is(err, errs.Corrupt) {
		return Unrepairable(name, err)
	}
	if info, statErr := root.FD.StatAt(name); errors.Is(err, fs.ErrPermission) && statErr == nil && !info.Mine {
		return fmt.Errorf("%w; it belongs to %s, with permissions %#o; have that user remove it, and make it again as the user who needs it, "+
			"or with permissions that let both in", err, sys.UserName(info.UID), uint32(info.Perm&0o666))
	}
	return err
}

// Unrepairable adds the cure to an error that says an object is damaged.
func Unrepairable(name string, err error) error {
	if name == "" || !errors.Is(err, errs.Corrupt) {
		return err
	}
	return fmt.Errorf("%w; restore it from a backup, or start afresh with Remove or \"pipepost rm\"", err)
}

// reclaim removes the named object if it has ended. It returns the kind of the
// object that has the name then, or 0.
func reclaim(root names.Root, name string) (block.Kind, error) {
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
func View(root names.Root, name string) (*block.Block, error) {
	dir, file, err := openControl(root, name, sys.Read)
	if err != nil {
		return nil, explain(root, name, err)
	}
	defer sys.Close(dir)
	b, err := block.Map(file, sys.Read)
	if errors.Is(err, errs.Corrupt) && neverReachedTheDisk(dir) {
		err = errNoObject
	}
	return b, err
}

// OpenPipe opens the write end of a named object's FIFO, and shares no memory.
// It gives fs.ErrNotExist if the FIFO has no reader.
func OpenPipe(root names.Root, name string, kind block.Kind) (sys.FD, block.Settings, error) {
	dir, file, err := openControl(root, name, sys.Read)
	if err != nil {
		return sys.None, block.Settings{}, err
	}
	defer sys.Close(dir, file)
	s, err := block.ReadSettings(file)
	if errors.Is(err, errs.Corrupt) && neverReachedTheDisk(dir) {
		err = errNoObject
	}
	if err == nil && s.Kind != kind {
		if other, _ := reclaim(root, name); other != 0 {
			return sys.None, block.Settings{}, mismatch(other, kind)
		}
		err = errNoObject
	}
	if err != nil {
		return sys.None, block.Settings{}, err
	}
	fifo, err := dir.Open(names.PipeFile, sys.Write)
	if sys.NoReader(err) {
		err = errNoObject
	}
	return fifo, s, err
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
