package names

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func newRoot(t *testing.T, dir string) Root {
	root, err := OpenRoot(dir, Private)
	require.NoError(t, err)
	t.Cleanup(root.Close)
	return root
}

func newDraft(t *testing.T, root Root) *Draft {
	draft, err := root.NewDraft(42, Private)
	require.NoError(t, err)
	t.Cleanup(draft.Close)
	require.NoError(t, os.WriteFile(filepath.Join(root.Path, draft.Name, ControlFile), nil, 0o600))
	return draft
}

func TestEveryValidNameCanBePublished(t *testing.T) {
	root := newRoot(t, t.TempDir())
	for _, name := range []string{"a", "-rf", "a.b..", " $(x) *\\", "名前", strings.Repeat("x", 200), strings.Repeat("é", 100)} {
		require.NoError(t, Check(name))
		require.NoError(t, newDraft(t, root).Publish(name))
		require.FileExists(t, filepath.Join(root.Path, name, ControlFile))
	}
}

func TestInvalidNamesSayWhy(t *testing.T) {
	for name, why := range map[string]string{
		"": "empty", strings.Repeat("x", 201): "200", strings.Repeat("é", 101): "202 bytes", "\xff": "UTF-8", ".": "dot", "..": "dot", ".x": "dot",
		"a/b": "slash", "/": "slash", "a\x00": "control", "a\n": "control", "\x1b[0m": "control", "\x7f": "control", "\u0085": "control",
	} {
		assert.ErrorIs(t, Check(name), fs.ErrInvalid, "%q", name)
		assert.ErrorContains(t, Check(name), why, "%q", name)
	}
}

func TestCheckPerm(t *testing.T) {
	for perm, want := range map[fs.FileMode]error{0o600: nil, 0o660: nil, 0o777: nil, 0: fs.ErrInvalid, 0o466: fs.ErrInvalid, 0o4600: fs.ErrInvalid, fs.ModeSetuid | 0o600: fs.ErrInvalid} {
		assert.ErrorIs(t, CheckPerm(perm), want, "%v", perm)
	}
}

func TestResolvePrefersTheOptionThenTheVariable(t *testing.T) {
	type result struct {
		path      string
		isDefault bool
	}
	resolve := func(dir string) (r result) {
		r.path, r.isDefault = Resolve(dir)
		return r
	}
	here := t.TempDir()
	t.Chdir(here)
	t.Setenv("TMPDIR", here)
	t.Setenv("XDG_RUNTIME_DIR", here)
	t.Setenv("PIPEPOST_DIR", "variable")
	require.Equal(t, result{filepath.Join(here, "option"), false}, resolve("option"))
	require.Equal(t, result{filepath.Join(here, "variable"), false}, resolve(""))
	t.Setenv("PIPEPOST_DIR", "")
	standard := fmt.Sprint("/tmp/pipepost-", os.Geteuid())
	require.Equal(t, result{standard, true}, resolve(""))
	require.Equal(t, result{standard, true}, resolve(standard+"/"), "it is checked however it is named")
}

func TestNewRootSuitsThePermissionsWhateverTheUmask(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	for perm, want := range map[fs.FileMode]fs.FileMode{Private: 0o700, 0o660: 0o770} {
		dir := filepath.Join(t.TempDir(), "new")
		_, err := FindRoot(dir)
		require.ErrorIs(t, err, fs.ErrNotExist)
		root, err := OpenRoot(dir, perm)
		require.NoError(t, err)
		root.Close()
		info, err := os.Stat(dir)
		require.NoError(t, err)
		require.Equal(t, want, info.Mode().Perm())
	}
}

func TestDraftThatLosesItsNameLeavesNothing(t *testing.T) {
	root := newRoot(t, t.TempDir())
	require.NoError(t, newDraft(t, root).Publish("object"))
	require.NoError(t, os.WriteFile(filepath.Join(root.Path, "file"), nil, 0o600))
	for _, name := range []string{"object", "file"} {
		t.Run(name, func(t *testing.T) { require.ErrorIs(t, newDraft(t, root).Publish(name), fs.ErrExist) })
	}
	left, err := root.FD.List()
	require.NoError(t, err)
	require.ElementsMatch(t, []string{"object", "file"}, left)
}

func TestOnlyADraftsOwnNameHasAnAuthor(t *testing.T) {
	name := newDraft(t, newRoot(t, t.TempDir())).Name
	author, ok := DraftAuthor(name)
	require.True(t, ok)
	require.EqualValues(t, 42, author)
	for _, other := range []string{"", name + "/..", name + "x", name[1:], name[:len(name)-1], ".draft-1-2"} {
		_, ok := DraftAuthor(other)
		require.False(t, ok, other)
	}
}

func TestSlowRemoverSparesALaterObject(t *testing.T) {
	root := newRoot(t, t.TempDir())
	first := newDraft(t, root)
	require.NoError(t, first.Publish("x"))
	require.NoError(t, root.Clear("x", first.FD))
	require.NoError(t, root.Clear("x", first.FD))
	require.NoError(t, newDraft(t, root).Publish("x"))
	require.NoError(t, root.Clear("x", first.FD))
	require.FileExists(t, filepath.Join(root.Path, "x", ControlFile))
}

func TestClearSparesAUsersFile(t *testing.T) {
	root := newRoot(t, t.TempDir())
	draft, notes := newDraft(t, root), filepath.Join(root.Path, "x", "notes")
	require.NoError(t, draft.Publish("x"))
	require.True(t, OnlyObjectFiles(draft.FD))
	require.NoError(t, os.WriteFile(notes, nil, 0o600))
	require.False(t, OnlyObjectFiles(draft.FD))
	require.Error(t, root.Clear("x", draft.FD))
	require.FileExists(t, notes)
}

func TestAwaitSeesANameThatComesAfterAnyTry(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	for _, after := range []int{1, 2} { // before the watch begins, and after
		root, tries := newRoot(t, t.TempDir()), 0
		require.NoError(t, root.Await(ctx, "x", func() error {
			_, err := root.FD.StatAt("x")
			if tries++; tries == after {
				require.NoError(t, newDraft(t, root).Publish("x"))
			}
			return err
		}))
	}
	require.ErrorIs(t, newRoot(t, t.TempDir()).Await(ctx, "x", func() error {
		cancel()
		return fs.ErrNotExist
	}), context.Canceled)
}
