"""When else did an archive of captures look like this?"""
