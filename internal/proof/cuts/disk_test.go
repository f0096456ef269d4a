//go:build faults && linux

package cuts

import (
	"bytes"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proctest"
)

// The model of a disk. A cut leaves each sector of a file as it was at any moment since
// that file's last sync, and the file with any length that it has had since. Until a
// directory is synced, its entries may be missing.

const sectorSize = 512

type sector = [sectorSize]byte

// A file is the history of one since its last sync. Its slices are only ever replaced or
// appended to, so a clone can share them.
type file struct {
	path     string // of the real file, if the next life is to have the same one
	mode     fs.FileMode
	synced   []byte
	latest   []byte
	versions map[int][]*sector
	lengths  []int
}

func sectorOf(content []byte, i int) (s sector) {
	copy(s[:], content[min(i*sectorSize, len(content)):])
	return s
}

// see notes the file's contents. With tears, it also notes each sector half changed, as
// the kernel may find it.
func (f *file) see(content []byte, tears *rand.Rand) {
	if bytes.Equal(content, f.latest) {
		return
	}
	for i := 0; i*sectorSize < len(content); i++ {
		if end := (i + 1) * sectorSize; end <= min(len(content), len(f.latest)) && bytes.Equal(content[end-sectorSize:end], f.latest[end-sectorSize:end]) {
			continue
		}
		before, now := sectorOf(f.latest, i), sectorOf(content, i)
		if before == now {
			continue
		}
		if tears != nil {
			copy(before[:8<<tears.IntN(6)], now[:])
			f.versions[i] = append(f.versions[i], &before)
		}
		f.versions[i] = append(f.versions[i], &now)
	}
	if len(content) != len(f.latest) {
		f.lengths = append(f.lengths, len(content))
	}
	f.latest = bytes.Clone(content)
}

func (f *file) sync() {
	f.synced, f.versions, f.lengths = f.latest, map[int][]*sector{}, []int{len(f.latest)}
}

func (f file) clone() *file {
	f.versions, f.lengths = maps.Clone(f.versions), slices.Clip(f.lengths)
	for i, v := range f.versions {
		f.versions[i] = slices.Clip(v)
	}
	return &f
}

// cut returns the file as a power cut may leave it. It favours the extremes.
func (f *file) cut(r *rand.Rand) *file {
	lost := []float64{0, 0.05, 0.5, 0.95, 1}[r.IntN(5)]
	length := len(f.latest)
	if r.Float64() < lost {
		length = f.lengths[r.IntN(len(f.lengths))]
	}
	content := make([]byte, length)
	copy(content, f.latest)
	for _, i := range slices.Sorted(maps.Keys(f.versions)) {
		if i*sectorSize >= length || r.Float64() >= lost {
			continue
		}
		s := sectorOf(f.synced, i)
		if lost < 1 && r.IntN(2) == 0 {
			s = *f.versions[i][r.IntN(len(f.versions[i]))]
		}
		copy(content[i*sectorSize:], s[:])
	}
	left := &file{mode: f.mode, latest: content}
	left.sync()
	return left
}

// A disk holds one object.
type disk struct {
	files     map[string]*file
	published bool // it has its name
	named     bool // and that is synced
	listed    bool // its list of files is synced
}

const objectName = "object"

var readBuffer bytes.Buffer

// see notes the object, or its draft, as it now is in dir.
func (d *disk) see(dir string, r *rand.Rand) {
	object := filepath.Join(dir, objectName)
	entries, _ := os.ReadDir(object) // a removal that was cut short can leave none
	if d.published = len(entries) > 0; !d.published {
		drafts, _ := filepath.Glob(filepath.Join(dir, ".draft-*"))
		if len(drafts) == 0 {
			*d = disk{files: map[string]*file{}}
			return
		}
		object = drafts[0]
	}
	for _, name := range []string{names.ControlFile, names.DataFile, names.BuffersFile, names.PipeFile} {
		info, err := os.Stat(filepath.Join(object, name))
		if err != nil {
			delete(d.files, name)
			continue
		}
		if d.files[name] == nil {
			d.files[name] = &file{}
			d.files[name].sync()
		}
		d.files[name].path = filepath.Join(dir, objectName, name)
		if d.files[name].mode = info.Mode(); !info.Mode().IsRegular() {
			continue
		}
		f := proctest.Must(os.Open(filepath.Join(object, name)))
		readBuffer.Reset()
		proctest.Must(readBuffer.ReadFrom(f))
		f.Close()
		// The order of a control file's stores is part of the protocol, and a tear has none.
		if name == names.ControlFile {
			d.files[name].see(readBuffer.Bytes(), nil)
		} else {
			d.files[name].see(readBuffer.Bytes(), r)
		}
	}
}

// sync notes a sync of path, which is dir or something in it.
func (d *disk) sync(dir, path string) {
	switch {
	case path == dir:
		d.named = d.published
	case filepath.Dir(path) == dir:
		d.listed = true
	case d.files[filepath.Base(path)] != nil:
		d.files[filepath.Base(path)].sync()
	}
}

// flush does what the kernel does in time, or the sync command at once.
func (d *disk) flush() {
	d.named, d.listed = d.published, true
	for _, f := range d.files {
		f.sync()
	}
}

// afterKill returns the disk as it is if all processes die and the power stays on.
func (d disk) afterKill() *disk {
	if !d.published {
		return &disk{files: map[string]*file{}}
	}
	d.files = maps.Clone(d.files)
	for name, f := range d.files {
		d.files[name] = f.clone()
	}
	return &d
}

// afterCut returns the disk as a power cut may leave it. An owned object is never synced,
// and counts on the file system to keep a directory's changes in order.
func (d *disk) afterCut(r *rand.Rand, sameFiles bool) *disk {
	left := &disk{files: map[string]*file{}}
	if !d.published || !d.named && r.IntN(4) == 0 {
		return left
	}
	control := d.files[names.ControlFile]
	ordered := d.listed || control != nil && control.mode&fs.ModeSticky != 0
	for _, name := range slices.Sorted(maps.Keys(d.files)) {
		if ordered || r.IntN(2) == 0 {
			if left.files[name] = d.files[name].cut(r); sameFiles {
				left.files[name].path = d.files[name].path
			}
		}
	}
	left.published, left.named, left.listed = true, true, true
	return left
}

// afterLosing returns the disk after a cut that undoes all of one file since its last sync,
// and nothing else.
func (d *disk) afterLosing(name string) *disk {
	left := d.afterKill()
	left.files[name].latest = left.files[name].synced
	for _, f := range left.files {
		f.path = ""
	}
	left.flush()
	return left
}

// mount puts the object in dir, as processes would find it.
func (d *disk) mount(dir string) {
	if !d.published {
		return
	}
	proctest.Check(os.Mkdir(filepath.Join(dir, objectName), 0o700))
	for name, f := range d.files {
		path := filepath.Join(dir, objectName, name)
		if f.mode.IsRegular() {
			_ = os.Link(f.path, path) // unless it has none, or was removed
			proctest.Check(os.WriteFile(path, f.latest, 0o600))
		} else {
			proctest.Check(syscall.Mkfifo(path, 0o600))
		}
		proctest.Check(os.Chmod(path, f.mode))
	}
}
