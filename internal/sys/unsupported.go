//go:build !linux && !darwin && !freebsd

package sys

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"time"
)

// This system has no back end. Nothing here makes a descriptor, so most of these are
// never called: they let the other packages build. Only Stream does any work.

var errNoBackEnd = fmt.Errorf("%w: Pipepost has no back end for %s", errors.ErrUnsupported, runtime.GOOS)

func Supported() error { return errNoBackEnd }

type Stream struct{ *os.File }

func NewStream(f *os.File) *Stream { return &Stream{f} }

type Access int

const (
	Read Access = iota
	Write
	ReadWrite
)

const (
	TempDir            = "/tmp"
	CanYield           = false
	PipeBuf            = 512
	PipeKeepsTornReads = false
	MaxTokens          = 1_000_000
	MaxRecord          = PipeBuf
)

var start = time.Now()

func Now() time.Duration { return time.Since(start) }
func Yield()             {}
func wakeMonitor()       {}

func readBootID() ([]byte, error) { return nil, errNoBackEnd }

func Close(...FD)                      {}
func DupFile(*os.File) (FD, error)     { return None, errNoBackEnd }
func OutOfDescriptors(error) bool      { return false }
func NumberOf(error) uint32            { return 0 }
func ErrorFor(uint32) error            { return errNoBackEnd }
func (FD) Dup() (FD, error)            { return None, errNoBackEnd }
func (FD) CloseOnExec()                {}
func (FD) StatAt(string) (Info, error) { return Info{}, errNoBackEnd }
func (FD) Chmod(fs.FileMode) error     { return errNoBackEnd }

func OpenDir(string, bool) (FD, error)                       { return None, errNoBackEnd }
func NotDirectory(error) bool                                { return false }
func (FD) OpenDir(string) (FD, error)                        { return None, errNoBackEnd }
func (FD) Open(string, Access) (FD, error)                   { return None, errNoBackEnd }
func (FD) Create(string, fs.FileMode) (FD, error)            { return None, errNoBackEnd }
func (FD) CreateFIFO(_, _ string, _ fs.FileMode) (FD, error) { return None, errNoBackEnd }
func (FD) Mkdir(string) error                                { return errNoBackEnd }
func (FD) Rename(_, _ string) error                          { return errNoBackEnd }
func (FD) Chown(_ string, _, _ int) error                    { return errNoBackEnd }
func (FD) Unlink(string) error                               { return errNoBackEnd }
func (FD) Rmdir(string) error                                { return errNoBackEnd }
func (FD) List() ([]string, error)                           { return nil, errNoBackEnd }
func (FD) KeepFromCleaners()                                 {}

func MemoryFile(string) (FD, error)               { return None, errNoBackEnd }
func Populate([]byte)                             {}
func Blank([]byte)                                {}
func Unmap([]byte)                                {}
func (FD) Initialize([]byte, int64) error         { return errNoBackEnd }
func (FD) Allocate(_, _ int64) error              { return errNoBackEnd }
func (FD) Punch(_, _ int64)                       {}
func (FD) Map(int64, int, Access) ([]byte, error) { return nil, errNoBackEnd }
func (FD) ReadAt([]byte, int64) error             { return errNoBackEnd }
func (FD) WriteAt([]byte, int64) error            { return errNoBackEnd }
func (FD) Secure([]byte, int64, Access) error     { return errNoBackEnd }
func (FD) OverwriteInPlace()                      {}
func (FD) Sync() error                            { return errNoBackEnd }
func (FD) SyncAll() error                         { return errNoBackEnd }

func Pipe() (r, w FD, err error)         { return None, None, errNoBackEnd }
func AwaitHangUp(*os.File, []byte) bool  { return false }
func (FD) LimitPipe(int) error           { return errNoBackEnd }
func (FD) PipeSize() int                 { return PipeBuf }
func (FD) TryRead([]byte) (int, error)   { return 0, errNoBackEnd }
func (FD) TryWrite([]byte) (bool, error) { return false, errNoBackEnd }

func MakeFIFO(string) error                          { return errNoBackEnd }
func OpenFIFO(string, Access) (FD, error)            { return None, errNoBackEnd }
func TokenPipe() (FD, string, error)                 { return None, "", errNoBackEnd }
func (FD) ReopenPipe(string, Access) (FD, error)     { return None, errNoBackEnd }
func (FD) WithFIFOLocked(string, func() error) error { return errNoBackEnd }
func (FD) AtEOF(string) (bool, error)                { return false, errNoBackEnd }
func (FD) ReservePipe(int) error                     { return errNoBackEnd }
func (FD) SetBlocking(bool) error                    { return errNoBackEnd }
func (FD) Allows(Access) bool                        { return false }
func (FD) SurvivesExec() bool                        { return false }

type HangUps struct{}

func NewHangUps(FD, []byte) (*HangUps, error) { return nil, errNoBackEnd }
func (*HangUps) Add(FD, string, uint64) error { return errNoBackEnd }
func (*HangUps) Drop(FD)                      {}
func (*HangUps) HungUp(FD) bool               { return false }
func (*HangUps) Drain(func(uint64))           {}
func (*HangUps) Report(func())                {}
func (*HangUps) Close()                       {}
