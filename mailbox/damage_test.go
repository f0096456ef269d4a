package mailbox_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// The mailbox to be damaged had one message settled, and has these left. The
// first was on loan to a process that was killed, and one spans two segments.
var intact = []string{"lent+40", "first+20", "long+33000", "middle+70", "last+33"}

const (
	consumed        = "consumed+30"
	entryHeaderSize = 32
)

var damageRole = proctest.NewRole("to be damaged", func([]string) {
	ctx := context.Background()
	m := proctest.Must(mailbox.Create[string](imageName, several, mailbox.Persistent()))
	proctest.Check(sendAll(ctx, m, append([]string{consumed}, intact...)))
	settled := proctest.Must(m.Accept(ctx))
	proctest.Must(m.Accept(ctx))
	proctest.Check(settled.Ack())
	proctest.Say("ready")
	proctest.Hear()
})

// imageLeftBy returns the mailbox that a role leaves when it is killed.
func imageLeftBy(t testing.TB, role proctest.Role) image {
	dir := t.TempDir()
	cmd := role.Command()
	cmd.Env = append(cmd.Env, "PIPEPOST_DIR="+dir)
	proctest.Launch(t, cmd, nil).Expect("ready").Kill()
	return readImage(t, dir)
}

// A salvage is what a user gets from a mailbox that may be damaged.
type salvage struct {
	refusal error    // from opening
	labels  []string // that were received
	reports int      // of ErrCorrupt from a receive
	end     error    // of the receiving; ErrEmpty if all is well
	reuse   error    // from passing one more message through it
}

func (im image) salvage(t testing.TB, dir, damage string) salvage {
	t.Helper()
	im.restore(t, dir)
	done := make(chan salvage, 1)
	go func() {
		defer func() {
			if p := recover(); p != nil {
				done <- salvage{end: fmt.Errorf("panic: %v\n%s", p, debug.Stack())}
			}
		}()
		debug.SetPanicOnFault(true)
		done <- salvageFrom(dir)
	}()
	select {
	case s := <-done:
		return s
	case <-time.After(soon):
		require.FailNow(t, "it hangs", damage)
		return salvage{}
	}
}

func salvageFrom(dir string) (s salvage) {
	m, err := mailbox.TryOpen[string](imageName, mailbox.Dir(dir))
	if err != nil {
		return salvage{refusal: err}
	}
	defer m.Close()
	_, _ = m.Stats()
	for tries := 0; s.end == nil; tries++ {
		switch text, err := m.TryReceive(); {
		case tries > 1000:
			s.end = errors.New("it never runs dry")
		case errors.Is(err, mailbox.ErrCorrupt):
			s.reports++
		case err != nil:
			s.end = err
		default:
			s.labels = append(s.labels, labelOf(text))
		}
	}
	const fresh = "fresh+70000"
	if s.reuse = m.TrySend(message(fresh)); s.reuse == nil {
		var d *mailbox.Delivery[string]
		if d, s.reuse = m.TryAccept(); s.reuse == nil {
			if s.reuse = d.Ack(); labelOf(d.Value) != fresh {
				s.reuse = fmt.Errorf("wrong data: %s", labelOf(d.Value))
			}
		}
	}
	return s
}

// fault says how the outcome of one damaged byte breaks the promises, if it does.
func (s salvage) fault() string {
	switch {
	case errors.Is(s.refusal, mailbox.ErrCorrupt), errors.Is(s.refusal, mailbox.ErrVersion):
	case s.refusal != nil:
		return fmt.Sprint("open gives ", s.refusal)
	case !isSubsequence(s.labels, intact):
		return fmt.Sprint("wrong data: ", s.labels)
	case !errors.Is(s.end, mailbox.ErrEmpty):
		return fmt.Sprint("receive gives ", s.end)
	case len(s.labels) < len(intact) && s.reports == 0:
		return fmt.Sprint("loss in silence: only ", s.labels)
	case s.reuse != nil && !errors.Is(s.reuse, mailbox.ErrCorrupt):
		return fmt.Sprint("further use gives ", s.reuse)
	}
	return ""
}

func TestFlippedByteCostsOnlyItsOwnMessage(t *testing.T) {
	s := parallelSite(t)
	im := imageLeftBy(t, damageRole)
	require.Equal(t, intact, im.salvage(t, s.dir, "none").labels)
	for i, label := range intact {
		start := bytes.Index(im["data"], []byte(label+":"))
		require.Positive(t, start)
		size := len(message(label))
		offsets := []int{0, size / 2, size - 1}
		for inHeader := -entryHeaderSize; inHeader < 0; inHeader++ {
			offsets = append(offsets, inHeader)
		}
		for _, offset := range offsets {
			damage := fmt.Sprintf("byte %d of %s", offset, label)
			got := im.flipped("data", start+offset, 0x10).salvage(t, s.dir, damage)
			require.NoError(t, errors.Join(got.refusal, got.reuse), damage)
			if offset < 0 && got.reports == 0 { // padding
				require.Equal(t, intact, got.labels, damage)
				continue
			}
			require.Equal(t, slices.Delete(slices.Clone(intact), i, i+1), got.labels, damage)
			require.Equal(t, 1, got.reports, damage)
		}
	}
}

func TestReceiversGoOnPastADamagedMessage(t *testing.T) {
	s := parallelSite(t)
	im := imageLeftBy(t, damageRole)
	im.flipped("data", bytes.Index(im["data"], []byte(intact[1]+":")), 1).restore(t, s.dir)
	b := s.openBox(imageName)
	require.NoError(t, b.Seal())
	var got []string
	for text, err := range b.All(s.ctx) {
		if err != nil {
			requireCause(t, err, mailbox.ErrCorrupt, "checksum")
		}
		got = append(got, labelOf(text))
	}
	assert.Equal(t, slices.Concat(intact[:1], []string{""}, intact[2:]), got)
	assert.EqualValues(t, 1, b.stats().Dropped)
}

// usedOffsets returns the offsets in each stretch of a file that is not all
// zeros, but for those deep inside a long text.
func usedOffsets(content []byte, stretch int) (offsets []int) {
	for at := 0; at < len(content); at += stretch {
		part := content[at:min(at+stretch, len(content))]
		around := string(content[max(at-stretch, 0):min(at+2*stretch, len(content))])
		if len(bytes.Trim(part, "\x00")) > 0 && strings.Trim(around, "abcdefghijklmnopqrstuvwxyz") != "" {
			for i := range part {
				offsets = append(offsets, at+i)
			}
		}
	}
	return offsets
}

func sweep(s *site, file string, stretch int, flips func() []byte) {
	im := imageLeftBy(s.t, damageRole)
	offsets := usedOffsets(im[file], stretch)
	require.Greater(s.t, len(offsets), 100)
	refusedOrReported := 0
	for _, offset := range offsets {
		for _, bits := range flips() {
			damage := fmt.Sprintf("%s[%d] ^= %#x", file, offset, bits)
			got := im.flipped(file, offset, bits).salvage(s.t, s.dir, damage)
			if fault := got.fault(); fault != "" {
				s.t.Errorf("%s: %s", damage, fault)
			}
			if got.refusal != nil || got.reports > 0 {
				refusedOrReported++
			}
		}
	}
	assert.Positive(s.t, refusedOrReported)
}

func TestFlippedByteAnywhereGivesNoWrongData(t *testing.T) {
	t.Parallel()
	for _, file := range imageFiles {
		t.Run(file, func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, 2))
			sweep(parallelSite(t), file, 16, func() []byte { return []byte{byte(1 + random.IntN(255))} })
		})
	}
}

func TestSoakEveryFlippedBitGivesNoWrongData(t *testing.T) {
	for _, file := range imageFiles {
		t.Run(file, func(t *testing.T) {
			sweep(soakSite(t), file, 512, func() []byte { return []byte{1, 2, 4, 8, 16, 32, 64, 128, 255} })
		})
	}
}

func TestShortenedOrOverwrittenFileIsRefusedAndCanBeRemoved(t *testing.T) {
	s := parallelSite(t)
	im := imageLeftBy(t, damageRole)
	for _, file := range imageFiles {
		whole := im[file]
		for _, content := range [][]byte{nil, whole[:10], whole[:4096], whole[:len(whole)/2], make([]byte, len(whole)), bytes.Repeat([]byte("junk"), len(whole)/4)} {
			im.with(file, content).restore(t, s.dir)
			requireCause(t, errorOf(mailbox.Open[string](s.ctx, imageName, s.at()...)), mailbox.ErrCorrupt, file)
			requireCause(t, errorOf(mailbox.Create[string](imageName, several, s.at(mailbox.Persistent())...)), mailbox.ErrCorrupt, file)
			require.NoError(t, mailbox.Remove(imageName, s.at()...))
			assert.NotContains(t, s.files(), imageName)
		}
	}
}

// Damage to many bytes can undo a receive or a seal, so here the promise is
// only that whatever comes out was once sent.
func fuzzFile(f *testing.F, file string) {
	im := imageLeftBy(f, damageRole)
	size := uint32(len(im[file]))
	offsets := usedOffsets(im[file], 16)
	for i := 0; i < len(offsets); i += 32 {
		f.Add(uint32(offsets[i]), bytes.Repeat([]byte{0xff}, 24), size)
		f.Add(uint32(offsets[i]), make([]byte, 24), size)
	}
	for _, length := range []uint32{0, 11, 4095, 4097, size - 1, size + 1} {
		f.Add(uint32(0), []byte{}, length)
	}
	dir := memoryDir(f)
	f.Fuzz(func(t *testing.T, offset uint32, patch []byte, length uint32) {
		content := append(bytes.Clone(im[file]), make([]byte, size)...)
		copy(content[offset%size:], patch)
		got := im.with(file, content[:length%(2*size)]).salvage(t, dir, "")
		assert.Subset(t, append([]string{consumed}, intact...), append([]string{}, got.labels...))
		for _, err := range []error{got.refusal, got.end, got.reuse} {
			known := []error{nil, mailbox.ErrCorrupt, mailbox.ErrVersion, mailbox.ErrEmpty, mailbox.ErrSealed, io.EOF, fs.ErrNotExist}
			assert.True(t, slices.ContainsFunc(known, func(e error) bool { return errors.Is(err, e) }), "%v", err)
		}
	})
}

// memoryDir returns a private directory in memory if it can, since each input costs several syncs.
func memoryDir(f *testing.F) string {
	dir, err := os.MkdirTemp("/dev/shm", "pipepost-fuzz")
	if err != nil {
		return f.TempDir()
	}
	f.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func FuzzControlFile(f *testing.F) { fuzzFile(f, "control") }

func FuzzDataFile(f *testing.F) { fuzzFile(f, "data") }
