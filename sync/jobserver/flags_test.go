package jobserver

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const ours = "-j --jobserver-fds=7,8 --jobserver-auth=7,8"

var flagCases = []struct{ text, offer, rewritten string }{
	{"", "", ours},
	{" -j4 --jobserver-auth=3,4", "3,4", ours},
	{`ks -j4 --jobserver-auth=3,4 -- V=a\ b`, "3,4", "ks " + ours + ` -- V=a\ b`},
	{"--jobserver-fds=5,6 -j", "5,6", ours},
	{"--jobserver-auth=3,4\t--jobserver-auth=-2,-2", "-2,-2", ours},
	{`--jobserver-auth=fifo:/a\ b\\c`, `fifo:/a b\c`, ours},
	{"-j 4 -l 2 --jobs=3", "", "-l 2 " + ours},
	{`-Ia\ --jobserver-auth=3,4`, "", `-Ia\ --jobserver-auth=3,4 ` + ours},
	{"-- V=x --jobserver-auth=3,4", "", ours + " -- V=x --jobserver-auth=3,4"},
	{`-k\`, "", "-k " + ours},
}

func TestFlags(t *testing.T) {
	for _, c := range flagCases {
		f := parseFlags(c.text)
		assert.Equal(t, c.offer, f.offer, c.text)
		assert.Equal(t, c.rewritten, f.offering(7), c.text)
	}
}

func FuzzFlags(f *testing.F) {
	for _, c := range flagCases {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		want := parseFlags(text)
		if r, w, err := parseDescriptors(want.offer); err == nil {
			require.True(t, r >= 0 && w >= 0)
		}
		want.offer = "7,8"
		require.Equal(t, want, parseFlags(want.offering(7)))
	})
}
