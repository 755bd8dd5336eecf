package content

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

const ffmpegArguments = "-loglevel error -f lavfi -i testsrc2=size=640x360:rate=25:duration=12 " +
	"-c:v libx264 -preset ultrafast -pix_fmt yuv420p -b:v 1M -g 50 -hls_time 2 -hls_playlist_type vod video.m3u8"

// Video returns the files of an HLS stream by name: video.m3u8, and its segments. It needs ffmpeg.
func Video() (map[string][]byte, error) {
	dir, err := os.MkdirTemp("", "crowdcache-video")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	ffmpeg := exec.Command("ffmpeg", strings.Fields(ffmpegArguments)...)
	ffmpeg.Dir = dir
	if out, err := ffmpeg.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("making the video, which needs ffmpeg with libx264: %w\n%s", err, out)
	}

	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	files := map[string][]byte{}
	for _, entry := range entries {
		files[entry.Name()], err = os.ReadFile(filepath.Join(dir, entry.Name()))
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}
