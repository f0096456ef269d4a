// Package names keeps the directory in which processes find objects.
//
// Invariants:
//   - An object is a subdirectory. It is built under a draft name and renamed
//     into place whole, so a killed creator leaves only a draft.
//   - A subdirectory is emptied through its own descriptor and then removed,
//     and both rmdir and rename fail on one that has entries. So a slow remover
//     cannot harm a later object of the same name, and no lock is needed.
//   - The control file goes last, so a killed remover leaves either a control
//     file that says the object is gone, or an empty directory, which is no
//     object at all.
//
// Entries that begin with a dot are Pipepost's own.
package names

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
)

// MaxName is the length of the longest name, in bytes.
const MaxName = 200

// Private is the permission of an object that only its creator's user may use.
const Private fs.FileMode = 0o600

// Check says why name cannot name an object.
func Check(name string) error {
	switch {
	case name == "":
		return errs.Invalid("name is empty")
	case len(name) > MaxName:
		return errs.Invalid("name has %d bytes, and the limit is %d", len(name), MaxName)
	case !utf8.ValidString(name):
		return errs.Invalid("name is not UTF-8")
	case name[0] == '.':
		return errs.Invalid("name begins with a dot")
	case strings.ContainsRune(name, '/'):
		return errs.Invalid("name contains a slash")
	case strings.ContainsFunc(name, unicode.IsControl):
		return errs.Invalid("name contains a control character")
	}
	return nil
}

// CheckPerm says why an object cannot have these permissions.
func CheckPerm(perm fs.FileMode) error {
	if perm&^fs.ModePerm != 0 || perm&Private != Private {
		return errs.Invalid("permissions %#o must be within 0777 and let the owner read and write", uint32(perm))
	}
	return nil
}

// searchable gives the permissions of a directory that holds files with perm.
func searchable(perm fs.FileMode) fs.FileMode { return perm | perm&0o444>>2 }

// A Root is an open directory of objects.
type Root struct {
	FD    sys.FD
	Path  string // absolute
	Inode sys.Inode
}

// Resolve returns the directory that dir, which may be empty, stands for.
func Resolve(dir string) (path string, isDefault bool) {
	if dir == "" {
		dir = os.Getenv("PIPEPOST_DIR")
	}
	// Not TMPDIR or XDG_RUNTIME_DIR, which differ between a login and cron.
	standard := fmt.Sprintf("%s/pipepost-%d", sys.TempDir, os.Geteuid())
	if dir == "" {
		return standard, true
	}
	if abs, err := filepath.Abs(dir); err == nil {
		dir = abs
	}
	return dir, dir == standard
}

// OpenRoot opens the directory that dir stands for. If it is missing, it is
// made to suit objects with the given permissions.
func OpenRoot(dir string, perm fs.FileMode) (Root, error) {
	path, isDefault := Resolve(dir)
	if isDefault {
		perm = Private
	}
	root, err := FindRoot(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return root, err
	}
	if err := makeDirs(path, searchable(perm)); err != nil {
		return Root{}, err
	}
	return FindRoot(path)
}

// makeDirs is os.MkdirAll, but heeds no umask.
func makeDirs(path string, perm fs.FileMode) error {
	err := os.Mkdir(path, perm)
	if parent := filepath.Dir(path); errors.Is(err, fs.ErrNotExist) && parent != path {
		if err = makeDirs(parent, perm); err == nil {
			err = os.Mkdir(path, perm)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	info, err := os.Lstat(path)
	if err != nil || info.Mode().Perm() == perm {
		return err
	}
	return os.Chmod(path, perm|info.Mode()&fs.ModeSetgid)
}

// FindRoot is OpenRoot for a directory that must exist.
func FindRoot(dir string) (Root, error) {
	path, isDefault := Resolve(dir)
	fd, err := sys.OpenDir(path, !isDefault)
	if isDefault && sys.NotDirectory(err) {
		return Root{}, errs.Because(fs.ErrPermission, "%s is a symbolic link or a file, not a directory", path)
	}
	if err != nil {
		return Root{}, err
	}
	info, err := fd.Stat()
	switch {
	case err != nil:
	case isDefault && !info.Mine:
		err = errs.Because(fs.ErrPermission, "%s belongs to another user", path)
	case isDefault && info.Perm&othersWrite != 0:
		err = errs.Because(fs.ErrPermission, "%s can be written by other users", path)
	}
	if err != nil {
		sys.Close(fd)
		return Root{}, err
	}
	fd.KeepFromCleaners()
	return Root{fd, path, info.Inode}, nil
}

// Close closes the directory.
func (r Root) Close() { sys.Close(r.FD) }

// Sync puts the directory's entries on stable storage, and the way to it too, since
// OpenRoot may have only just made that.
func (r Root) Sync() error {
	for path := filepath.Dir(r.Path); ; path = filepath.Dir(path) {
		// One that this user cannot read, or on another file system, is not of its making.
		if parent, err := sys.OpenDir(path, true); err == nil {
			info, err := parent.Stat()
			if err == nil && info.Dev == r.Inode.Dev {
				err = parent.SyncAll()
			}
			if sys.Close(parent); err != nil {
				return err
			}
		}
		if path == filepath.Dir(path) {
			return r.FD.SyncAll()
		}
	}
}
