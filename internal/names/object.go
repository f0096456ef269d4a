package names

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// The files that an object or a draft may hold. No other is ever removed.
const (
	ControlFile = "control"
	DataFile    = "data"
	PipeFile    = "pipe"
	ReturnFile  = "return"
	BuffersFile = "buffers"
)

var objectFiles = []string{DataFile, PipeFile, ReturnFile, BuffersFile, ControlFile}

// OnlyObjectFiles reports whether dir holds nothing that Clear would leave.
func OnlyObjectFiles(dir sys.FD) bool {
	files, err := dir.List()
	return err == nil && !slices.ContainsFunc(files, func(f string) bool { return !slices.Contains(objectFiles, f) })
}

// Clear removes the subdirectory name, which the caller has open as dir.
func (r Root) Clear(name string, dir sys.FD) error {
	if info, err := dir.Stat(); err == nil && info.Perm&othersWrite == 0 {
		_ = dir.Chmod(info.Perm | fs.ModeSticky) // see IsCleared
	}
	for _, file := range objectFiles {
		if err := dir.Unlink(file); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		fault.Point("names.unlinked")
	}
	err := r.FD.Rmdir(name)
	fault.Point("names.removed")
	if errors.Is(err, fs.ErrExist) {
		if left, _ := dir.List(); len(left) == 0 {
			return nil // a later object has the name already
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

const othersWrite = 0o022

// IsCleared reports whether Clear has been at work on the entry, which tells an empty
// directory that it left from one of the user's. Its mark is the sticky bit, on a directory
// that only its owner can write. There the bit has no effect, so nobody else would set it.
// In a shared directory it would keep others from finishing, so that gets no mark.
func (r Root) IsCleared(name string) bool {
	info, err := r.FD.StatAt(name)
	return err == nil && info.Sticky && info.Perm&othersWrite == 0
}

// SyncObject puts an object that is not durable on stable storage, as it now is.
func (r Root) SyncObject(name string) error {
	dir, err := r.FD.OpenDir(name)
	if err != nil {
		return err
	}
	defer sys.Close(dir)
	for _, file := range []string{BuffersFile, DataFile, ControlFile} {
		fd, err := dir.Open(file, sys.ReadWrite)
		if err == nil {
			err = fd.Sync()
			sys.Close(fd)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return cmp.Or(dir.SyncAll(), r.Sync())
}

// A Draft is a directory that a process is still filling.
type Draft struct {
	Name string
	FD   sys.FD
	root Root
	perm fs.FileMode
}

const draftFormat = ".draft-%010x-%016x"

// NewDraft makes a draft, which may be reclaimed once its author is dead.
func (r Root) NewDraft(author uint64, perm fs.FileMode) (*Draft, error) {
	name := fmt.Sprintf(draftFormat, author, rand.Uint64())
	if err := r.FD.Mkdir(name); err != nil {
		return nil, err
	}
	fault.Point("names.drafted")
	fd, err := r.FD.OpenDir(name)
	if err != nil {
		_ = r.FD.Rmdir(name)
		return nil, err
	}
	return &Draft{name, fd, r, perm}, nil
}

// DraftAuthor returns the author of the draft with this name, if it is one.
func DraftAuthor(name string) (author uint64, ok bool) {
	var random uint64
	_, err := fmt.Sscanf(name, ".draft-%x-%x", &author, &random)
	return author, err == nil && name == fmt.Sprintf(draftFormat, author, random)
}

// Create makes an empty file in the draft, to be written through a mapping.
func (d *Draft) Create(file string) (sys.FD, error) {
	fd, err := d.FD.Create(file, d.perm)
	if err == nil {
		fd.OverwriteInPlace()
	}
	return fd, err
}

// CreateFIFO makes a FIFO in the draft, and opens both of its ends as one descriptor.
func (d *Draft) CreateFIFO(file string) (sys.FD, error) {
	return d.FD.CreateFIFO(filepath.Join(d.root.Path, d.Name), file, d.perm)
}

// CreateUnnamed makes a file for an object that has no name. Where the system has no files
// in memory, it is made in a draft, which is then removed.
func (r Root) CreateUnnamed(author uint64, file string) (sys.FD, error) {
	if fd, err := sys.MemoryFile(file); !errors.Is(err, errors.ErrUnsupported) {
		return fd, err
	}
	draft, err := r.NewDraft(author, Private)
	if err != nil {
		return sys.None, err
	}
	defer draft.Close()
	return draft.Create(file)
}

// Sync puts the draft's files, and its list of them, on stable storage.
func (d *Draft) Sync(files []sys.FD) error {
	err := d.Share()
	for _, fd := range append(files, d.FD) {
		if err == nil {
			err = fd.SyncAll()
		}
	}
	return err
}

// Share gives the draft its permissions. It comes after the files are made,
// because it clears the set-group-id bit through which they get their group.
func (d *Draft) Share() error { return d.FD.Chmod(searchable(d.perm)) }

// GiveTo lets the owner of another file reach the draft, by giving the draft and
// its files that file's group, and if it can that owner too.
func (d *Draft) GiveTo(file sys.FD) error {
	like, err := file.Stat()
	if err != nil || like.Mine || d.perm&0o066 == 0o066 {
		return err
	}
	for _, name := range append(slices.Clip(objectFiles), "") {
		if err = d.FD.Chown(name, like.UID, like.GID); errors.Is(err, fs.ErrPermission) {
			err = d.FD.Chown(name, -1, like.GID)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Publish gives the draft its name, or fs.ErrExist if an object has it.
func (d *Draft) Publish(name string) error {
	err := d.Share()
	if err == nil {
		err = d.root.FD.Rename(d.Name, name)
	}
	if err == nil {
		d.Name = ""
		fault.Point("names.published")
	}
	if sys.NotDirectory(err) {
		return fs.ErrExist
	}
	return err
}

// Close removes the draft, unless it was published.
func (d *Draft) Close() {
	if d.Name != "" {
		_ = d.root.Clear(d.Name, d.FD)
	}
	sys.Close(d.FD)
}

// LinkPrefix begins the name of each mailbox that joins two named processes.
const LinkPrefix = ".link-"

// Link returns the name of the nth link to the process whose object has this id.
func Link(process, n uint64) string { return fmt.Sprintf("%s%016x-%016x", LinkPrefix, process, n) }

// Links lists the links to the process whose object has this id, oldest first.
func (r Root) Links(process uint64) ([]string, error) {
	entries, err := r.FD.List()
	prefix := fmt.Sprintf("%s%016x-", LinkPrefix, process)
	entries = slices.DeleteFunc(entries, func(name string) bool { return !strings.HasPrefix(name, prefix) })
	slices.Sort(entries)
	return entries, err
}
