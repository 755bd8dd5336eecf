package fmd_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/crowdcache/crowdcache/chunk"
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
)

func keyPair(seed byte) ([]ed25519.PublicKey, ed25519.PrivateKey) {
	private := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
	return []ed25519.PublicKey{private.Public().(ed25519.PublicKey)}, private
}

func sample() *fmd.FMD {
	return &fmd.FMD{
		Key:     digest.Query{Method: "GET", URL: "https://a.example/"}.Key("news"),
		Status:  200,
		Header:  map[string][]string{"vary": {"b", "a"}, "content-type": {"text/plain"}},
		Body:    chunk.Describe([]byte("hello")),
		Made:    time.UnixMilli(1_700_000_000_000),
		Expires: time.UnixMilli(1_700_000_060_000),
	}
}

func Example() {
	siteKeys, private := keyPair(1)
	made := sample()
	if err := made.Sign(private); err != nil {
		panic(err)
	}
	data, _ := made.MarshalBinary()

	var received fmd.FMD
	if err := received.UnmarshalBinary(data); err != nil {
		panic(err)
	}
	fmt.Println(received.Verify(siteKeys))
	received.Status = 404
	fmt.Println(received.Verify(siteKeys))
	// Output:
	// <nil>
	// fmd: the signature does not match
}

// golden is sample() signed by keyPair(1). These bytes are on the wire and on
// users' disks: they must never change.
var golden, _ = hex.DecodeString("" +
	"01" + // version
	"b3bd7b1a9d82f4530c3aac59138b2c2c3526e7e2688be6be0688bbe4cadb61c1" + // key
	"0000018bcfe568000000018bcfe65260" + // made, expires
	"00c80000000000000005" + // status, length
	"2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824" + // digest
	"0003000c636f6e74656e742d74797065000a746578742f706c61696e" + // fields
	"000476617279000162000476617279000161" +
	"2cf24dba5fb0a30e26e83b2ac5b9e29e1b161e5c1fa7425e73043362938b9824" + // chunk
	"8a88e3dd7409f195fd52db2d3cba5d72ca6709bf1d94121bf3748801b40f6f5c" + // signer
	"1444eecc8e8b7bf837e035959701e7bf1f736143098727ddad4818eb322631cf" + // signature
	"452073fead1202a1737b76edf88ab25a928966b57e1b7a74487583cf3d1e3206")

func TestGoldenEncoding(t *testing.T) {
	keys, private := keyPair(1)
	f := sample()
	if err := f.Sign(private); err != nil {
		t.Fatal(err)
	}
	if got, err := f.MarshalBinary(); err != nil || !bytes.Equal(got, golden) {
		t.Errorf("encoded as %x, %v", got, err)
	}
	var back fmd.FMD
	if err := back.UnmarshalBinary(golden); err != nil || !reflect.DeepEqual(&back, f) {
		t.Errorf("decoded as %+v, %v", back, err)
	}
	if err := back.Verify(keys); err != nil {
		t.Error(err)
	}
}

func TestNoChangedByteVerifies(t *testing.T) {
	keys, _ := keyPair(1)
	accepted := func(data []byte) bool {
		var f fmd.FMD
		return f.UnmarshalBinary(data) == nil && f.Verify(keys) == nil
	}
	for i := range golden {
		flipped := bytes.Clone(golden)
		flipped[i] ^= 1
		if accepted(flipped) || accepted(golden[:i]) {
			t.Errorf("accepted with byte %d changed, or cut there", i)
		}
	}
	if accepted(append(bytes.Clone(golden), 0)) {
		t.Error("accepted with a trailing byte")
	}
}

func TestVerifyTakesAnyOfTheSiteKeys(t *testing.T) {
	old, private := keyPair(1)
	current, _ := keyPair(2)
	f := sample()
	if err := f.Verify(old); !errors.Is(err, fmd.ErrUnsigned) {
		t.Errorf("unsigned: %v", err)
	}
	if err := f.Sign(private); err != nil {
		t.Fatal(err)
	}
	if err := f.Verify(append(current, old...)); err != nil {
		t.Errorf("during rotation: %v", err)
	}
	if err := f.Verify(current); !errors.Is(err, fmd.ErrSigner) {
		t.Errorf("after rotation: %v", err)
	}
}

func TestFresh(t *testing.T) {
	f := sample()
	for since, want := range map[time.Duration]bool{
		-2 * time.Minute: false, -time.Second: true, time.Minute - 1: true, time.Minute: false,
	} {
		if got := f.Fresh(f.Made.Add(since)); got != want {
			t.Errorf("Fresh %v after it was made = %v", since, got)
		}
	}
}

func TestMarshalRefuses(t *testing.T) {
	for name, spoil := range map[string]func(*fmd.FMD){
		"interim status":  func(f *fmd.FMD) { f.Status = 101 },
		"missing chunk":   func(f *fmd.FMD) { f.Body.Length += chunk.Size },
		"negative length": func(f *fmd.FMD) { f.Body = chunk.List{Length: -1} },
		"no lifetime":     func(f *fmd.FMD) { f.Expires = f.Made },
		"line break":      func(f *fmd.FMD) { f.Header["a"] = []string{"x\r\nset-cookie: y"} },
		"upper-case name": func(f *fmd.FMD) { f.Header["ETag"] = []string{"x"} },
		"long header":     func(f *fmd.FMD) { f.Header["a"] = []string{strings.Repeat("x", 1<<16)} },
		"short signature": func(f *fmd.FMD) { f.Signer = make([]byte, ed25519.PublicKeySize) },
	} {
		f := sample()
		spoil(f)
		if _, err := f.MarshalBinary(); err == nil {
			t.Errorf("%s: encoded", name)
		}
	}
}

func TestUnknownVersion(t *testing.T) {
	if err := new(fmd.FMD).UnmarshalBinary(append([]byte{2}, golden[1:]...)); !errors.Is(err, fmd.ErrVersion) {
		t.Errorf("got %v", err)
	}
}

func FuzzUnmarshal(f *testing.F) {
	f.Add(golden)
	f.Add(golden[:len(golden)-ed25519.PublicKeySize-ed25519.SignatureSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		var decoded fmd.FMD
		if decoded.UnmarshalBinary(data) == nil && len(decoded.Body.IDs) != chunk.Count(decoded.Body.Length) {
			t.Errorf("%d chunks for %d bytes", len(decoded.Body.IDs), decoded.Body.Length)
		}
	})
}
