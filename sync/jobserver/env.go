package jobserver

import (
	"errors"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/tokens"
)

// In cargo's order of preference.
var variables = []string{"CARGO_MAKEFLAGS", "MAKEFLAGS", "MFLAGS"}

// pathVariable names the FIFO behind an offer of "R,W", for the systems that can open a
// pipe again only by its path.
const pathVariable = "PIPEPOST_JOBS_FIFO"

// What the parent offered, as opposed to what this process may have set since.
var _, parentsOffer = offered()

func offered() (variable, offer string) {
	for _, variable := range variables {
		if offer := parseFlags(os.Getenv(variable)).offer; offer != "" {
			return variable, offer
		}
	}
	return "", ""
}

// FromEnv joins the pool offered by the first of CARGO_MAKEFLAGS, MAKEFLAGS and
// MFLAGS to name one, as "fifo:PATH" or as "R,W". Call it once in a process,
// because each Pool counts on having the implicit slot.
//
// It returns fs.ErrNotExist if none is offered, or if the descriptors were not
// passed on, as happens when a recipe of make has no "+" prefix. An offer that
// cannot be parsed gives fs.ErrInvalid. The inherited descriptors are left
// open, and in the mode that they had. On macOS and FreeBSD, "R,W" gives
// errors.ErrUnsupported unless it comes from a [Pool] that is still open.
func FromEnv() (*Pool, error) {
	variable, offer := offered()
	pipe, err := join(offer)
	if err != nil {
		return nil, errs.Op("join job pool", variable, err)
	}
	p, err := newPool(pipe)
	return p, errs.Op("join job pool", variable, err)
}

func join(offer string) (*tokens.Pipe, error) {
	if err := sys.Supported(); err != nil {
		return nil, err
	}
	if offer == "" {
		return nil, errs.Because(fs.ErrNotExist, "the environment offers none")
	}
	if path, ok := strings.CutPrefix(offer, "fifo:"); ok {
		fd, err := sys.OpenFIFO(path, sys.ReadWrite)
		if err != nil {
			return nil, err
		}
		return tokens.Adopt(fd, path)
	}
	r, w, err := parseDescriptors(offer)
	if err != nil {
		return nil, err
	}
	// The numbers may have been reused, even for a pipe of this process's own.
	// Go makes those close-on-exec, which an inherited descriptor cannot be.
	if !onePipe(r, w) || offer == parentsOffer && !r.SurvivesExec() {
		return nil, errs.Because(fs.ErrNotExist, `descriptors %s were not passed on: does the recipe lack a "+"?`, offer)
	}
	return tokens.Join(r, os.Getenv(pathVariable))
}

func parseDescriptors(offer string) (r, w sys.FD, err error) {
	first, second, _ := strings.Cut(offer, ",")
	rn, rErr := strconv.ParseInt(first, 10, 32)
	wn, wErr := strconv.ParseInt(second, 10, 32)
	switch {
	case errors.Join(rErr, wErr) != nil:
		return sys.None, sys.None, errs.Invalid(`%q is neither "fifo:PATH" nor "R,W"`, offer)
	case rn < 0 || wn < 0:
		return sys.None, sys.None, errs.Because(fs.ErrNotExist, "make has withheld it")
	}
	return sys.FD(rn), sys.FD(wn), nil
}

func onePipe(r, w sys.FD) bool {
	rInfo, rErr := r.Stat()
	wInfo, wErr := w.Stat()
	sameInode := rInfo.Inode == wInfo.Inode || runtime.GOOS == "darwin" // where the ends of a pipe have one each
	return rErr == nil && wErr == nil && rInfo.FIFO && wInfo.FIFO && sameInode &&
		r.Allows(sys.Read) && w.Allows(sys.Write)
}

// offerIn changes env to offer the descriptors fd and fd+1. A CARGO_MAKEFLAGS is
// never added, since it would hide a pool that a descendant make starts.
func offerIn(env []string, fd int) []string {
	found := false
	for i, entry := range env {
		if name, value, _ := strings.Cut(entry, "="); slices.Contains(variables, name) {
			env[i] = name + "=" + parseFlags(value).offering(fd)
			found = found || name == "MAKEFLAGS"
		}
	}
	if !found {
		env = append(env, "MAKEFLAGS="+flags{}.offering(fd))
	}
	return env
}
